"""`torch-scsa fit|test|predict` and its configs."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_scsa as ts

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.yaml"))
FIT = "fit --config tiny.yaml"


def logged(folder, name):
    with open(f"runs/{folder}/metrics.csv") as file:
        return [float(row[name]) for row in csv.DictReader(file) if row[name]]


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_each_config_trains_to_a_lower_error(run, config):
    Path(config.name).write_text(config.read_text())
    common = f"--config {config.name} --trainer.accelerator cpu"
    images = config.stem == "convnet"
    common += " --data.test_size 12 --data.crop 32" if images else " --data.test_size 256"
    error = "test_nmse"
    if config.stem == "autoencoder":
        A = ts.problems.make_matrix(64, 100)
        np.save("x.npy", (ts.problems.make_signals(3000, 100, 4) @ A.T).numpy())
        common, error = f"{common} --data.path x.npy", "test_unexplained"
    run(f"test {common} --ckpt_path untrained")
    printed = run(f"fit {common} --data.steps_per_epoch 10 --trainer.max_epochs 1")
    run(f"test {common}")
    assert "10/10" in printed.out
    before, after = (logged(f"{config.stem}/version_{k}", error) for k in (0, 2))
    assert after < before


def test_predict_recovers_the_users_measurements_without_a_config(run):
    run(FIT)
    path = "runs/tiny/version_0/checkpoints/step_4.ckpt"
    net = ts.load_checkpoint(path)
    b = ts.problems.make_signals(7, 24, 2) @ net.A.T
    b[3, 0] = torch.nan
    np.save("b.npy", b.numpy())
    with pytest.warns(UserWarning, match="first in row 3"):
        run(f"predict --ckpt_path {path} --measurements b.npy --output x.npy --batch_size 3")
    x = torch.from_numpy(np.load("x.npy"))
    assert x.isnan().any(-1).tolist() == [False] * 3 + [True] + [False] * 3
    torch.testing.assert_close(x, net(b), equal_nan=True, atol=1e-4, rtol=0)


def test_test_and_predict_use_the_last_rows_of_the_users_signals(run, tiny):
    x = ts.problems.make_signals(50, 24, 4).numpy()
    # Batches of unequal energy tell a ratio of sums from a mean of ratios.
    x[-2:] *= 30
    np.save("x.npy", x)
    text = tiny.read_text().replace("Synthetic", "File").replace("sparsity: 2", "signals: x.npy")
    tiny.write_text(text.replace("test_size: 10", "test_share: 0.2"))
    for command in ("fit", "test", "predict"):
        run(f"{command} --config tiny.yaml")
    found = np.load("runs/tiny/version_2/predictions.npy")
    expected = 10 * np.log10(np.sum((found - x[40:]) ** 2) / np.sum(x[40:] ** 2))
    assert logged("tiny/version_1", "test_nmse") == pytest.approx([expected], abs=1e-3)


def test_nothing_is_overwritten(run, refusal):
    run(FIT)
    first = {path: path.read_bytes() for path in Path("runs").rglob("*.*")}
    assert {path.name for path in first} >= {"config.yaml", "metrics.csv", "step_4.ckpt"}
    run(f"{FIT} --ckpt_path last --trainer.max_epochs 5")
    assert first == {path: path.read_bytes() for path in first}
    kept = {path.name for path in Path("runs/tiny/version_1/checkpoints").iterdir()}
    assert kept == {"step_8.ckpt", "step_10.ckpt"}
    # The config that a resumed run saved leads to its end, and not to its start.
    assert "step_10.ckpt" in run("test --config runs/tiny/version_1/config.yaml").out
    Path("mine.npy").write_text("mine")
    assert "mine.npy exists" in refusal("predict --config tiny.yaml --output mine.npy")
    assert Path("mine.npy").read_text() == "mine"


def test_a_config_means_the_same_however_it_was_saved(run, tiny, capsys):
    def parsed(data):
        tiny.write_bytes(data)
        with pytest.raises(SystemExit) as stop:
            run(f"{FIT} --print_config")
        assert not stop.value.code
        return capsys.readouterr().out

    text = tiny.read_text()
    clean = parsed(text.encode())
    assert "lr: 0.001" in clean
    text = text.replace("0.001", "1e-3  # λ").replace("\n", "\r\n")
    for encoding in ("utf-8-sig", "utf-16"):
        assert parsed(text.encode(encoding)) == clean


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("lr:", "rate:", "rate"),
        ("sparsity", "sparseness", "'sparseness' is not accepted"),
        ("layers", "depth", "no setting 'depth'; choose from layers"),
        ("m: 24", "m: 2.5", "A.m is 2.5"),
        ("{n: 12, m: 24}", "absent.npy", "absent.npy"),
        ("  lr", "\tlr", "line 4"),
        ("0.001", "0.001  # é", "line 4 of tiny.yaml is not UTF-8"),
        ("settings: {layers: 3}", "layer: SCSA", "nothing to train"),
        ("settings: {layers: 3}", "layer: Lasso", "choose from SCSA, SCSAFIT, SCSANet"),
        ("snr_db: 30", "snr_db: 30, noise_std: 1", "give one"),
    ],
)
def test_a_bad_config_gets_one_line_with_the_cause(refusal, tiny, old, new, cause):
    tiny.write_bytes(tiny.read_text().replace(old, new).encode("latin-1"))
    assert cause in refusal(FIT)


def test_a_missing_config_or_checkpoint_is_named(refusal):
    Path("blank.yaml").touch()
    assert "blank.yaml is empty" in refusal("fit --config blank.yaml")
    assert "absent.yaml" in refusal("fit --config absent.yaml")
    assert "absent.ckpt" in refusal("test --config tiny.yaml --ckpt_path absent.ckpt")
    assert "no checkpoint in runs/tiny; run fit first" in refusal("test --config tiny.yaml")
