"""Two gloo processes on loopback, against one process."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_scsa as ts

NET = Path(__file__).parent / "format_1" / "scsanet.ckpt"


@pytest.fixture
def on_two(python):
    def command(line, *more):
        ddp = ["--trainer.strategy=ddp", "--trainer.devices=2"]
        done = python("-m", "torch_scsa.training", *line.split(), *more, *ddp)
        assert done.returncode == 0, done.stderr

    return command


def final(version, name):
    with open(f"runs/tiny/version_{version}/metrics.csv") as file:
        return float(list(csv.DictReader(file))[-1][name])


def test_ranks_train_one_model_on_different_data(on_two, run):
    on_two(
        "fit --config tiny.yaml --trainer.callbacks+ probes.Record",
        "--trainer.callbacks+=broadcasts.Listen",
    )
    first, second = (torch.load(f"rank_{k}.pt") for k in (0, 1))
    assert len(torch.cat([first["signals"], second["signals"]]).unique(dim=0)) == 2 * 4 * 4
    net = ts.load_checkpoint("runs/tiny/version_0/checkpoints/step_4.ckpt")
    for rank in (first, second):
        torch.testing.assert_close(rank["state"], net.state_dict(), atol=0, rtol=0)
    # The parameters go out once, at the start. A would go out before every step.
    parameters = [f"layer.{name}" for name, _ in net.named_parameters()]
    assert torch.load("broadcast_0.pt") == torch.load("broadcast_1.pt") == sorted(parameters)
    # The three validation batches do not divide between two ranks, and still count once each.
    run("fit --config tiny.yaml --ckpt_path last --model.lr 0.0 --trainer.max_epochs 3")
    assert final(0, "val_nmse") == pytest.approx(final(1, "val_nmse"), abs=1e-4)


def test_every_prediction_is_written_once_and_in_order(on_two):
    net = ts.load_checkpoint(NET)
    b = ts.problems.make_signals(13, 24, 2) @ net.A.T
    np.save("b.npy", b.numpy())
    on_two("predict --measurements b.npy --batch_size 3 --trainer.accelerator cpu --ckpt_path", NET)
    (path,) = Path("runs").rglob("*.npy")
    np.testing.assert_allclose(np.load(path), net(b).detach(), atol=1e-4)
