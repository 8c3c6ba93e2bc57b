"""How `predict` reads labelled tables, and tells of samples that failed."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_scsa as ts

PREDICT = "predict --config tiny.yaml --ckpt_path untrained --output x.npy --measurements"
A = ts.problems.make_matrix(12, 24)
B = np.random.default_rng(0).integers(1000, 9000, (5, 12))


def check(b):
    expected = ts.SCSANet(A, layers=3)(A.new_tensor(b)).detach()
    np.testing.assert_allclose(np.load("x.npy"), expected, atol=1e-3 * abs(b).max())


def test_a_workbook_with_dates(run):
    pd.DataFrame(B, pd.date_range("2026-01-01", periods=5)).to_excel("b.xlsx", sheet_name="May")
    run(f"{PREDICT} b.xlsx:May")
    check(B)


def test_a_heading_that_may_be_a_sample_needs_the_flag(run, refusal):
    pd.DataFrame(B).to_csv("b.csv", index=False)
    assert "--labels_in row if it is labels" in refusal(f"{PREDICT} b.csv")
    run(f"{PREDICT} b.csv --labels_in row")
    check(B)


def test_the_matrix_of_the_config_casts_doubt_on_a_point(run, refusal):
    style = {"sep": "\t", "index": False, "header": False}
    pd.DataFrame(A.numpy()).to_csv("A.tsv", decimal=",", **style)
    pd.DataFrame(B / 1000).to_csv("b.tsv", float_format="%.3f", **style)
    assert "--decimal comma" in refusal(f"{PREDICT} b.tsv --model.A A.tsv")
    run(f"{PREDICT} b.tsv --model.A A.tsv --decimal comma")
    check(B)


def test_a_configs_matrix_loses_its_wavelengths(run):
    pd.DataFrame(A.numpy(), pd.Index(range(400, 412), name="wavelength")).to_csv("A.csv")
    np.save("b.npy", B)
    run(f"{PREDICT} b.npy --model.A A.csv")
    check(B)


@pytest.mark.filterwarnings("ignore:b.npy holds NaN")
@pytest.mark.parametrize("layer", ["SCSA", "SCSANet"])
def test_failures_are_named_and_change_the_status_only_if_asked(run, tiny, layer):
    tiny.write_text(tiny.read_text().replace("settings: {layers: 3}", f"layer: {layer}"))
    b = A.T[:4].numpy().copy()
    np.save("good.npy", b)
    run(f"{PREDICT} good.npy --strict --output y.npy")
    b[2, 0] = np.nan
    np.save("b.npy", b)
    said = run(f"{PREDICT} b.npy")
    assert "1 of 4 samples did not converge, counting from 0: 1 had NaN or inf in b (2)" in said.err
    assert ("3 of 4 converged" in said.out) == (layer == "SCSA")
    with pytest.raises(SystemExit) as stop:
        run(f"{PREDICT} b.npy --strict --output z.npy")
    assert stop.value.code == 1
    assert Path("z.npy").read_bytes() == Path("x.npy").read_bytes()
