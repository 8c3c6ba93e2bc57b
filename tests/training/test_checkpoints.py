"""Checkpoints: the format, damage, resuming, and use without Lightning."""

import shutil
import signal
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_scsa as ts

# Never write these files again: they stand for the checkpoints that users hold.
FIXTURES = Path(__file__).parent / "format_1"
NET = FIXTURES / "scsanet.ckpt"
FIT = "fit --config tiny.yaml"


def state(version, step):
    return ts.load_checkpoint(
        f"runs/tiny/version_{version}/checkpoints/step_{step}.ckpt"
    ).state_dict()


@pytest.mark.parametrize("name", ["scsanet", "scsafit"])
def test_format_1_opens_and_gives_the_stored_output(name):
    with np.load(FIXTURES / "outputs.npz") as stored:
        x = ts.load_checkpoint(FIXTURES / f"{name}.ckpt")(stored["b"])
        np.testing.assert_allclose(x.detach(), stored[name], atol=1e-4)


def test_format_1_resumes_at_the_rate_of_the_config(run):
    run(f"{FIT} --model.lr 0.0 --trainer.max_epochs 3 --ckpt_path", NET)
    (path,) = Path("runs").rglob("*.ckpt")
    torch.testing.assert_close(
        ts.load_checkpoint(path).state_dict(), ts.load_checkpoint(NET).state_dict()
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [("--model.settings.layers 4", "{'layers': 3}"), ("--model.A.seed 1", "another A")],
)
def test_resuming_with_another_layer_is_refused(refusal, change, cause):
    assert cause in refusal(f"{FIT} {change} --ckpt_path", NET)


def test_a_checkpoint_keeps_float64_and_needs_no_other_file(run, tmp_path):
    A = ts.problems.make_matrix(12, 24, dtype=torch.float64)
    np.save("A.npy", A.numpy())
    run(f"{FIT} --model.A A.npy --trainer.precision 64-true")
    Path("A.npy").unlink()
    path = Path("runs/tiny/version_0/checkpoints/step_4.ckpt")
    assert tmp_path.name.encode() not in path.read_bytes()
    assert torch.load(path, weights_only=True)["torch_scsa"]["format"] == 1
    assert {value.dtype for value in state(0, 4).values()} == {torch.float64}
    assert torch.equal(state(0, 4)["A"], A)
    assert "test_nmse" in run("test --config tiny.yaml").out


def test_files_that_cannot_be_loaded_say_why(tmp_path):
    path, whole = tmp_path / "bad.ckpt", NET.read_bytes()
    checkpoint = torch.load(NET, weights_only=True)
    inside_A = whole.index(checkpoint["state_dict"]["layer.A"].numpy().tobytes())
    flipped = bytearray(whole)
    flipped[inside_A] ^= 1
    for data in (b"", whole[: len(whole) // 2], whole[:-1], flipped):
        path.write_bytes(data)
        with pytest.raises(ValueError, match=r"bad\.ckpt is truncated, damaged"):
            ts.load_checkpoint(path)
    for contents, cause in [
        ({**checkpoint, "torch_scsa": {"format": 3}}, "has format 3.*upgrade"),
        (checkpoint["state_dict"], "not a torch-scsa checkpoint"),
        ({**checkpoint, "object": Fraction(1, 2)}, "weights_only"),
    ]:
        torch.save(contents, path)
        with pytest.raises(ValueError, match=cause):
            ts.load_checkpoint(path)


def test_last_passes_over_a_truncated_checkpoint(run, refusal):
    run(f"{FIT} --trainer.max_epochs 5")
    older, newer = (Path(f"runs/tiny/version_0/checkpoints/step_{k}.ckpt") for k in (8, 10))
    expected = state(0, 10)
    newer.write_bytes(newer.read_bytes()[:1000])
    assert f"{newer} is truncated" in refusal(f"{FIT} --ckpt_path {newer}")
    assert f"Skipping {newer}" in run(f"{FIT} --trainer.max_epochs 5 --ckpt_path last").err
    torch.testing.assert_close(state(1, 10), expected, atol=0, rtol=0)
    shutil.rmtree("runs/tiny/version_1")
    older.write_bytes(b"")
    assert "truncated" in refusal(f"{FIT} --ckpt_path last")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGKILL")
def test_a_run_killed_while_saving_resumes_as_if_it_had_not_stopped(run, python):
    fit = f"{FIT} --trainer.max_epochs 4 --ckpt_path last"
    killed = python(
        "-m", "torch_scsa.training", *fit.split(), "--trainer.callbacks=probes.DieWhileSaving"
    )
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert {path.name for path in Path("runs").rglob("*.ckpt")} == {"step_2.ckpt", "step_4.ckpt"}
    assert "step_4.ckpt" in run(fit).out
    run(f"{FIT} --trainer.max_epochs 4")
    torch.testing.assert_close(state(1, 8), state(2, 8), atol=0, rtol=0)
    assert not torch.equal(state(0, 4)["alpha.raw"], state(1, 8)["alpha.raw"])


@pytest.fixture
def no_lightning(python):
    Path("lightning.py").write_text("raise ModuleNotFoundError(name='lightning')")
    return python


def test_a_checkpoint_runs_without_lightning(no_lightning):
    script = (
        "import sys, torch, torch_scsa as ts\n"
        "print(ts.load_checkpoint(sys.argv[1])(torch.ones(12)).shape)\n"
        "import torch_scsa.training"
    )
    done = no_lightning("-c", script, NET)
    assert done.stdout.strip() == "torch.Size([24])"
    assert done.stderr.splitlines()[-1].startswith("ModuleNotFoundError")
    assert 'pip install ".[train]"' in done.stderr.splitlines()[-1]


@pytest.mark.parametrize("command", ["torch-scsa", "-m torch_scsa.training"])
def test_the_command_names_the_missing_extra(no_lightning, command):
    Path("torch-scsa").write_text("from torch_scsa.training.__main__ import main\nmain()")
    done = no_lightning(*command.split(), "fit")
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert 'pip install ".[train]"' in line
