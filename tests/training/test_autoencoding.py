"""`Autoencoding` and `ArrayData`, through the shipped config."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_scsa as ts
from tests.autoencoder.features import D, K, M, features

CONFIG = Path(__file__).parents[2] / "configs" / "autoencoder.yaml"
SMALL = (
    f"--config autoencoder.yaml --data.path x.npy --model.settings.n_atoms {M} "
    f"--model.settings.k {K} --data.steps_per_epoch 20 --trainer.accelerator cpu"
)


@pytest.fixture
def x(tiny):
    shutil.copy(CONFIG, "autoencoder.yaml")
    np.save("x.npy", rows := features()[2][:3000].numpy() + 5)
    return torch.from_numpy(rows)


def logged(version):
    with open(f"runs/autoencoder/version_{version}/metrics.csv") as file:
        return {k: float(v) for row in csv.DictReader(file) for k, v in row.items() if v}


def layer_of(version, step):
    return ts.load_checkpoint(f"runs/autoencoder/version_{version}/checkpoints/step_{step}.ckpt")


def test_it_trains_logs_tests_and_predicts(run, x):
    run(f"fit {SMALL} --data.steps_per_epoch 100")
    layer = layer_of(0, 400).requires_grad_(False)
    assert logged(0)["val_unexplained"] < 0.05
    assert logged(0)["train_count"] == pytest.approx(K, rel=0.15)
    assert logged(0)["train_dead"] == 0
    run(f"test {SMALL}")
    test = x[-300:]
    codes = layer.encode(test)
    expected = {
        "test_unexplained": (layer(test) - test).square().mean() / test.var(0, correction=0).mean(),
        "test_count": codes.count_nonzero() / 300,
        "test_dead": (codes == 0).all(0).float().mean(),
    }
    for name, value in expected.items():
        assert logged(1)[name] == pytest.approx(float(value), rel=1e-3)
    np.save("few.npy", x[:7].numpy())
    run(f"predict {SMALL} --measurements few.npy --output codes.npy --batch_size 3")
    np.testing.assert_allclose(np.load("codes.npy"), layer.encode(x[:7]), atol=1e-4)


def test_a_resumed_run_ends_exactly_like_an_unbroken_one(run, x):
    run(f"fit {SMALL}")
    run(f"fit {SMALL} --trainer.max_steps 33")
    run(f"fit {SMALL} --ckpt_path last")
    whole, resumed = (layer_of(version, 80).state_dict() for version in (0, 2))
    torch.testing.assert_close(resumed, whole, atol=0, rtol=0)


def test_the_layout_of_the_file_does_not_matter(run, x):
    rows = x.numpy()
    np.save("cube.npy", rows.reshape(30, 100, D).astype(">f8"))
    np.save("fortran.npy", np.asfortranarray(rows.reshape(30, 100, D)))
    np.savez("all.npz", rows)
    for name in ("x.npy", "cube.npy", "fortran.npy", "all.npz"):
        run(f"fit {SMALL} --trainer.max_steps 3 --data.path {name}")
    for version in (1, 2, 3):
        torch.testing.assert_close(layer_of(version, 3).state_dict(), layer_of(0, 3).state_dict())


def test_a_file_of_a_terabyte_is_read_a_batch_at_a_time(run, x):
    with open("x.npy", "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (2**40 // (4 * D), D)}
        np.lib.format.write_array_header_1_0(file, header)
        # A hole takes no room on the disk, and reads as zeros.
        file.truncate(file.tell() + 2**40)
    try:
        with pytest.warns(UserWarning, match="no spread"):
            assert "Stopped at step 2" in run(f"fit {SMALL} --trainer.max_steps 2").out
    finally:
        Path("x.npy").unlink()


def test_two_processes_train_one_layer(python, x):
    ddp = ["--trainer.strategy=ddp", "--trainer.devices=2", "--trainer.callbacks+=probes.State"]
    done = python("-m", "torch_scsa.training", "fit", *SMALL.split(), *ddp)
    assert done.returncode == 0, done.stderr
    for rank in (0, 1):
        state = torch.load(f"state_{rank}.pt")
        torch.testing.assert_close(state, layer_of(0, 80).state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--data.path missing.npy", "missing.npy"),
        ("--data.path nan.npy", "nan.npy holds NaN or inf in row 7"),
        ("--data.path flat.npy", "save real samples as rows"),
        ("--model.settings.k 30", "k is 30"),
        ("--model.settings.d_in 9", "have 24 entries"),
        ("--model.settings.layers 3", "no setting 'layers'"),
        ("--model.learn_A true", "neither A nor learn_A"),
    ],
)
def test_mistakes_take_one_line(refusal, x, flags, message):
    np.save("flat.npy", x[:, 0].numpy())
    x[7, 1] = torch.nan
    np.save("nan.npy", x[:40].numpy())
    assert message in refusal(f"fit {SMALL} {flags}")
