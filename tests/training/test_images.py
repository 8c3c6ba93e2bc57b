"""Training `SCSAConvNet` on a folder of images."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torch_scsa as ts
from tests.pictures import picture, problem
from torch_scsa.training._operators import TASKS

CONFIG = Path(__file__).parents[2] / "configs/convnet.yaml"
SMALL = "--data.images own --data.crop 32 --data.test_size 2 --data.steps_per_epoch 2"
COMMON = f"--config convnet.yaml {SMALL} --trainer.accelerator cpu"
FIT = f"fit {COMMON} --model.settings.stages 2 --trainer.max_epochs 2"


@pytest.fixture(autouse=True)
def _own_images(tiny):
    Path("convnet.yaml").write_text(CONFIG.read_text())
    Path("own/more").mkdir(parents=True)
    grey = picture(64, 80).numpy()
    Image.fromarray((255 * np.dstack([grey] * 4)).astype("uint8")).save("own/a.png")
    Image.fromarray((60000 * grey.T).astype("uint16")).save("own/b.tif")
    np.save("own/more/c.npy", 1e-6 * grey[::-1])
    Path("own/notes.txt").write_text("not an image")


@pytest.mark.parametrize("task", TASKS)
def test_every_drawn_operator_has_its_adjoint_and_row_gain(task):
    rng = np.random.default_rng(0)
    assert all(ts.operators.check_adjoint(TASKS[task][0](64, rng)) < 1e-4 for _ in range(6))


def test_fine_tuning_starts_from_the_shipped_weights(run):
    run(f"fit {COMMON} --model.settings.pretrained true --model.lr 1e-4 --trainer.max_epochs 1")
    tuned = ts.load_checkpoint("runs/convnet/version_0/checkpoints/step_2.ckpt")
    shipped = ts.SCSAConvNet(pretrained=True).learned
    assert 0 < max((tuned.learned[name] - v).abs().max() for name, v in shipped.items()) < 3e-4
    A, b, x, _ = problem("inpainting")
    assert ts.metrics.nmse(tuned(b, A), x) < -15
    run(f"predict {COMMON} --output x.npy")
    assert np.load("x.npy").shape == (2, 32, 32)


def test_an_annealed_run_resumes_exactly(run):
    run(FIT)
    run(f"{FIT} --ckpt_path runs/convnet/version_0/checkpoints/step_2.ckpt")
    whole, resumed = (
        torch.load(f"runs/convnet/version_{k}/checkpoints/step_4.ckpt") for k in (0, 1)
    )
    torch.testing.assert_close(resumed["state_dict"], whole["state_dict"], atol=0, rtol=0)
    assert whole["optimizer_states"][0]["param_groups"][0]["lr"] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--data.images nowhere", "nowhere is not a folder"),
        ("--data.images own/more", "holds 1 images; give at least 2"),
        ("--data.crop 96", "a.png is 64×80, smaller than the crop of 96"),
        ("--data.crop 40", "multiple of 32"),
        ("--data.tasks.sharpen 1", "unknown task 'sharpen'"),
        ("--model.learn_A true", "leave out A and learn_A"),
        ("--trainer.max_epochs -1", "anneal needs a last step"),
    ],
)
def test_refusals(refusal, arguments, message):
    assert message in refusal(f"{FIT} {arguments}")


def test_a_damaged_image_is_named(refusal):
    Path("own/a.png").write_bytes(Path("own/a.png").read_bytes()[:200])
    assert "a.png is not a whole image" in refusal(FIT)


def test_data_and_layer_must_match(refusal):
    assert "must be ImageData" in refusal(f"{FIT} --data SyntheticData")
    assert "use layer SCSAConvNet" in refusal("fit --config tiny.yaml --data ImageData")
