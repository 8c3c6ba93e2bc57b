"""The training commands with other files, other settings, interruptions and each other."""

import csv
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from lightning.pytorch import Trainer

import torch_scsa as ts

FIT, PREDICT = "fit --config tiny.yaml", "predict --config tiny.yaml"
UNTRAINED = f"{PREDICT} --ckpt_path untrained"
A = ts.problems.make_matrix(12, 24)
B = ts.problems.make_signals(5, 24, 2) @ A.T


def use(tiny, model):
    tiny.write_text(tiny.read_text().replace("settings: {layers: 3}", model))


def last(folder):
    paths = Path(folder).glob("checkpoints/*.ckpt")
    return torch.load(max(paths, key=lambda path: int(path.stem[5:])))


def test_a_model_that_contradicts_the_checkpoint_is_refused(run, refusal, tiny):
    run(FIT)
    np.save("same.npy", A)
    np.save("other.npy", ts.problems.make_matrix(12, 24, seed=1))
    assert not run(f"{PREDICT} --model.A same.npy --model.settings.layers 3").err
    assert "another A" in refusal(f"{PREDICT} --model.A other.npy")
    assert "another A" in refusal("test --config tiny.yaml --model.A.seed=1")
    assert "another settings.layers" in refusal(f"{PREDICT} --model.settings.layers 4")
    assert "another layer" in refusal(f"{PREDICT} --model.layer SCSA")
    tiny.write_text(tiny.read_text().replace("{n: 12, m: 24}", "other.npy"))
    assert "not the config's model.A" in run(PREDICT).err


def test_the_start_of_a_learned_matrix_may_be_named_again(run, refusal):
    np.save("start.npy", A)
    np.save("other.npy", -A)
    run(f"{FIT} --model.A start.npy --model.learn_A true")
    assert "Wrote" in run(f"{PREDICT} --model.A start.npy --model.learn_A true").out
    assert "another A" in refusal(f"{PREDICT} --model.A other.npy")


def test_predict_reads_and_writes_the_formats_of_solve(run, refusal):
    scipy.io.savemat("data.mat", {"Phi": A.numpy(), "y": B.numpy().T, "square": np.eye(12)})
    np.savetxt("b.csv", B, delimiter=";", header="a title", comments="")
    expected = ts.SCSANet(A, layers=3)(B).detach()
    command = f"{UNTRAINED} --model.A data.mat:Phi --measurements"
    run(f"{command} b.csv --output x.csv")
    np.testing.assert_allclose(np.loadtxt("x.csv", delimiter=","), expected, atol=1e-4)
    assert "columns" in run(f"{command} data.mat:y --output x.mat").out
    np.testing.assert_allclose(scipy.io.loadmat("x.mat")["x"], expected.T, atol=1e-4)
    assert "--samples rows" in refusal(f"{command} data.mat:square")
    assert "(24, 12)" in run(f"{command} data.mat:square --samples columns").out


@pytest.mark.parametrize("layer", ["SCSA", "SCSANet"])
def test_predict_leaves_out_an_empty_cell(run, tiny, layer):
    use(tiny, f"layer: {layer}")
    cells = B.numpy().astype(str)
    cells[1, 3] = ""
    np.savetxt("b.csv", cells, "%s", ",")
    run(f"{UNTRAINED} --measurements b.csv --output x.npy")
    expected = getattr(ts, layer)(A)(B, row_weights=torch.tensor(cells != "").float())
    np.testing.assert_allclose(np.load("x.npy"), expected.detach(), atol=1e-4)


def test_two_predictions_at_once_are_both_kept(run, monkeypatch):
    predict = Trainer.predict

    def overtaken(self, *args, **kwargs):
        monkeypatch.setattr(Trainer, "predict", predict)
        run(f"{UNTRAINED} --data.test_size 3")
        predict(self, *args, **kwargs)

    monkeypatch.setattr(Trainer, "predict", overtaken)
    run(UNTRAINED)
    assert [len(np.load(f"runs/tiny/version_{k}/predictions.npy")) for k in (0, 1)] == [10, 3]


@pytest.mark.parametrize("layer", ["SCSA", "SCSAFIT"])
def test_predict_names_the_samples_that_did_not_converge(run, tiny, layer):
    use(tiny, f"layer: {layer}\n  settings: {{max_iter: 1, lam: 0.01}}")
    np.save("b.npy", B * torch.tensor([0, 1, 0, 0, 1])[:, None])
    said = run(f"{UNTRAINED} --measurements b.npy --output x.npy --batch_size 2").err
    assert "2 of 5 samples did not converge" in said
    assert "(1, 4)" in said
    with open("x.npy.status.csv") as file:
        failed = [row["sample"] for row in csv.DictReader(file) if row["status"] == "MAX_ITER"]
    assert failed == ["1", "4"]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot catch SIGTERM")
@pytest.mark.parametrize("command", [FIT, UNTRAINED])
def test_sigterm_stops_the_command(python, command):
    done = python("-m", "torch_scsa", *command.split(), "--trainer.callbacks=probes.Terminate")
    assert done.returncode == 128 + signal.SIGTERM
    assert "stopped by SIGTERM" in done.stderr.splitlines()[-1]
    assert not [*Path("runs").rglob("*.npy"), *Path("runs").rglob("*.ckpt")]


def test_a_root_in_the_home_folder_resumes(run, monkeypatch, tmp_path):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    fit = f"{FIT} --trainer.default_root_dir ~/runs --ckpt_path last"
    run(fit)
    assert "step_4.ckpt" in run(f"{fit} --trainer.max_epochs 3").out
    assert last("home/runs/version_1")["global_step"] == 6
    assert not Path("~").exists()


def test_a_url_is_refused_and_a_failure_leaves_no_folder(refusal):
    assert "is a URL" in refusal(f"{FIT} --trainer.default_root_dir memory://bucket/x")
    assert "is a URL" in refusal(f"{UNTRAINED} --output memory://bucket/x.npy")
    assert [path.name for path in Path().iterdir()] == ["tiny.yaml"]
    assert "absent.csv" in refusal(f"{UNTRAINED} --measurements absent.csv")
    assert not list(Path("runs/tiny").iterdir())


@pytest.mark.parametrize(
    "stops",
    [["max_steps 12"], ["max_steps 20"], ["max_steps 3", "max_steps 29"], ["max_time 00:00:00:00"]],
)
def test_a_run_stopped_within_an_epoch_ends_as_an_unbroken_one(run, stops):
    fit = f"{FIT} --trainer.max_epochs 3 --data.steps_per_epoch 10 --ckpt_path last"
    for stop in stops:
        assert "step 30" not in run(f"{fit} --trainer.{stop}").out
    assert "Stopped at step 30" in run(fit).out
    run(f"{fit} --ckpt_path untrained")
    resumed, unbroken = (last(f"runs/tiny/version_{len(stops) + k}") for k in (0, 1))
    torch.testing.assert_close(resumed["state_dict"], unbroken["state_dict"], atol=0, rtol=0)


def test_a_run_in_half_precision_resumes_and_predicts(run, refusal):
    half = "--trainer.precision bf16-true"
    run(f"{FIT} {half}")
    resume = f"{FIT} {half} --ckpt_path last --trainer.max_epochs 3"
    assert "another A" in refusal(f"{resume} --model.A.seed 1")
    assert "Stopped at step 6" in run(resume).out
    run(f"{PREDICT} {half} --output x.npy")
    assert np.isfinite(np.load("x.npy")).all()


def test_numbers_and_names_are_read_as_people_type_them(run, tiny):
    use(tiny, "layer: scsa\n  settings: {lam: 5e-2, sigma_min: inf, max_iter: 1e4}")
    np.save("b.npy", B)
    run(f"{UNTRAINED} --measurements b.npy --output x.npy")
    lasso = ts.solve(A, B, lam=0.05, sigma_min=float("inf")).x
    np.testing.assert_allclose(np.load("x.npy"), lasso, atol=1e-4)


@pytest.mark.parametrize("settings", ["\n    lam: 0,05", "{lam: 0,05}", "{lam: small}"])
def test_a_value_that_is_no_number_is_named(refusal, tiny, settings):
    use(tiny, f"layer: SCSA\n  settings: {settings}")
    assert "settings.lam" in refusal(UNTRAINED)
