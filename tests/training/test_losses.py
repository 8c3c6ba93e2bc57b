"""Training under a loss, bounds and a total, and on photon counts."""

from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer
from torch import nn

import torch_scsa as ts
from torch_scsa.training import Recovery, SyntheticData

STORED = Path(__file__).with_name("with_losses")
A = ts.problems.make_matrix(12, 12, "blur")
DEPTH = {"stages": 2, "iters": 2, "learn": ["lam"]}
CONFIG = """\
model:
  A: {n: 12, m: 12, kind: blur}
  layer: SCSAFIT
  settings: {stages: 2, iters: 2, learn: [lam], bounds: [0, inf], total: 4e1, loss: LOSS}
data:
  class_path: SyntheticData
  init_args: {sparsity: 2, photons: 20, background: 1, steps_per_epoch: 2, test_size: 4}
trainer: {max_epochs: 1, accelerator: cpu}
"""
FIT = "fit --config tiny.yaml"


def trainer(epochs=1):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return Trainer(max_epochs=epochs, accelerator="cpu", **quiet)


def photons(**settings):
    return SyntheticData(sparsity=2, photons=20, steps_per_epoch=2, test_size=4, **settings)


def test_a_config_trains_resumes_and_tests(run, refusal, tiny):
    tiny.write_text(CONFIG.replace("LOSS", "{name: poisson, link: identity, background: 1e0}"))
    run(FIT)
    run(f"{FIT} --ckpt_path last --trainer.max_epochs 2")
    assert "test_nmse" in run("test --config tiny.yaml").out
    path = "runs/tiny/version_1/checkpoints/step_4.ckpt"
    entry = torch.load(path, weights_only=True)["torch_scsa"]
    assert entry["format"] == 1
    assert entry["settings"]["loss"] == {"name": "Poisson", "link": "identity", "background": 1}
    x = ts.load_checkpoint(path)(torch.arange(12.0))
    assert x.min() >= 0
    assert x.sum().item() == pytest.approx(40)
    assert "'Poisson'" in refusal(f"{FIT} --ckpt_path last --model.settings.loss Robust")
    assert "another settings.loss" in refusal(
        "test --config tiny.yaml --model.settings.loss Robust"
    )


@pytest.mark.parametrize(
    ("loss", "flags", "cause"),
    [
        ("Huber", "", "choose from Robust, Clipped, Poisson, Logistic"),
        ("{link: log}", "", "the name None"),
        ("{name: Robust, width: 2}", "", "Robust has no setting 'width'"),
        ("{name: Poisson, background: some}", "", "settings.loss.background is 'some'"),
        ("{name: Poisson, background: 0,5}", "", "has a comma"),
        ("Robust", "--model.A.kind gaussian", "no negative entry"),
        ("Robust", "--data.snr_db 20", "leave out noise_std and snr_db"),
        ("Robust", "--data.photons 0", "photons is 0"),
        ("Robust", "--data.photons null", "give photons too"),
    ],
)
def test_a_mistake_gets_one_line(run, capsys, tiny, loss, flags, cause):
    tiny.write_text(CONFIG.replace("LOSS", loss))
    with pytest.raises(SystemExit, match="2"):
        run(f"{FIT} {flags}")
    assert cause in capsys.readouterr().err.splitlines()[-1]


def test_trained_tensors_are_stored_and_resume(tmp_path):
    def model():
        loss = ts.losses.Poisson("identity", nn.Parameter(torch.ones(12)))
        bounds = (0, nn.Parameter(torch.full((12,), 5.0)))
        return Recovery(A, "SCSAFIT", {**DEPTH, "loss": loss, "bounds": bounds})

    first, run, path, b = model(), trainer(), tmp_path / "a.ckpt", torch.arange(12.0)
    run.fit(first, photons(background=1))
    run.save_checkpoint(path)
    assert (first.layer.loss.background != 1).any()
    for twin in (ts.load_checkpoint(path), Recovery.load_from_checkpoint(path)):
        assert torch.equal(twin(b), first(b))
    resumed = model()
    trainer(2).fit(resumed, photons(background=1), ckpt_path=path)
    assert (resumed.layer.bounds.high > first.layer.bounds.high).any()


def test_a_loss_of_the_users_is_refused_with_a_route_that_works(tmp_path):
    class Own(ts.losses.Loss):
        def value(self, z, b):
            return (z - b).square() / (b + 1)

    class WithOwn(Recovery):
        def forward(self, b, **given):
            return self.layer(b, loss=Own(), **given)

    with pytest.raises(ValueError, match="Own, whose code no checkpoint can hold"):
        Recovery(A, "SCSAFIT", {**DEPTH, "loss": Own()})
    model, run, b = WithOwn(A, "SCSAFIT", DEPTH), trainer(), torch.arange(12.0)
    run.fit(model, photons())
    run.save_checkpoint(tmp_path / "a.ckpt")
    assert torch.equal(ts.load_checkpoint(tmp_path / "a.ckpt")(b, loss=Own()), model(b))


def test_the_counts_follow_poissons_law():
    class Seeing(Recovery):
        def test_step(self, batch):
            pairs.append(self._pair(batch))
            super().test_step(batch)

    pairs = []
    data = SyntheticData(sparsity=2, photons=20, background=3, test_size=2000, batch_size=2000)
    for _ in range(2):
        trainer().test(Seeing(A, "SCSAFIT", DEPTH), data, verbose=False)
    (b, x), (again, _) = pairs
    assert torch.equal(b, again.round())
    assert x.min() == 0
    assert x.norm(dim=1).mean().item() == pytest.approx(20 * 2**0.5)
    score = (b - (x @ A.T + 3)) / (x @ A.T + 3).sqrt()
    assert (score.mean().item(), score.std().item()) == pytest.approx((0, 1), abs=0.03)


def test_stored_layers_and_a_stored_checkpoint_give_their_outputs():
    stored = torch.load(STORED / "layers.pt", weights_only=False)
    opened = {**stored["photons"], "layer": ts.load_checkpoint(STORED / "photons.ckpt")}
    for case in (*stored.values(), opened):
        torch.testing.assert_close(case["layer"](case["b"]), case["x"], atol=2e-3, rtol=0)
