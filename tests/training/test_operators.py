"""Training under an operator, and opening a checkpoint as a module."""

import io
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from torch import nn

import torch_scsa as ts
from torch_scsa import operators as op
from torch_scsa.training import Autoencoding, FileData, Recovery, SyntheticData

TESTS = Path(__file__).parents[1]
SMALL = {"batch_size": 4, "steps_per_epoch": 2}
NET = {"layers": 2, "noise_std": 0.01}
IMAGE = (8, 12)


def normal(*shape, dtype=torch.float32, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


KEEP = normal(*IMAGE) > 0
OPERATORS = {
    "dense": lambda: op.Dense(normal(6, 10, dtype=torch.complex128)),
    "reshaped": lambda: op.as_operator(normal(9, 12), in_shape=(3, 4)),
    "sparse": lambda: op.Sparse(normal(9, 12).relu().to_sparse_csr()),
    "frozen": lambda: op.Sparse(nn.Parameter(normal(9, 12).relu().to_sparse(), False)),
    "unsorted": lambda: op.Mask([7, 0, 3, 5], shape=9) @ op.DCT(9),
    "frames": lambda: op.Fourier(normal(2, 4, 6) > 0, ndim=1),
    "spectrum": lambda: op.Fourier(shape=(4, 6)).H,
    "coils": lambda: (
        op.Sense(normal(2, *IMAGE, dtype=torch.complex64), KEEP) @ op.DCT(IMAGE, ndim=1)
    ),
    "two samples": lambda: op.Sense(normal(3, 2), torch.tensor([True, True])),
    "strided": lambda: op.Convolution(normal(3, 2, 3, 4), (4, 5), mode="full", stride=(2, 1)),
    "circular": lambda: op.Convolution(normal(5), 16, mode="circular"),
    "wavelet": lambda: op.Mask(KEEP) @ op.Wavelet(IMAGE, "sym3", levels=2),
    "windows": lambda: op.Mask(shape=IMAGE) @ op.LocalDCT(IMAGE, size=3, ndim=1),
    "sound": lambda: op.Mask(shape=IMAGE) @ op.STFT(IMAGE, 8),
}


def trainer(epochs=1, **more):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    settings = {"accelerator": "cpu", "num_sanity_val_steps": 0, **dict.fromkeys(quiet, False)}
    return Trainer(max_epochs=epochs, **settings, **more)


def signals():
    return SyntheticData(sparsity=2, snr_db=30, test_size=4, **SMALL)


@pytest.fixture
def fit(tmp_path):
    """Trains a model, and returns its checkpoint."""

    def trained(model, data=None, **more):
        run = trainer(**more)
        run.fit(model, signals() if data is None else data)
        run.save_checkpoint(tmp_path / "net.ckpt")
        return tmp_path / "net.ckpt"

    return trained


def test_every_public_operator_is_tried():
    tried = {type(part).__name__ for make in OPERATORS.values() for part in make().modules()}
    classes = {name for name in op.__all__ if name[0].isupper()}
    assert classes - tried == {"Operator", "FromFunction"}


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_trains_and_comes_back_from_the_file_alone(fit, name, monkeypatch):
    A = OPERATORS[name]()
    model, b = Recovery(A, settings=NET), A(normal(3, *A.in_shape))
    before = model.layer.alpha.raw.detach().clone()
    path = fit(model)
    assert not torch.equal(model.layer.alpha.raw, before)
    assert torch.load(path, weights_only=True)["torch_scsa"]["format"] == 2
    monkeypatch.setitem(sys.modules, "pywt", None)
    for loaded in (ts.load_checkpoint(path), Recovery.load_from_checkpoint(path).layer):
        assert repr(loaded.A) == repr(A)
        torch.testing.assert_close(loaded(b), model(b), atol=0, rtol=0)


@pytest.mark.parametrize("noise", [{"noise_std": 0.1}, {"snr_db": 20.0}])
def test_an_operator_measures_with_the_stated_noise(noise):
    # With no penalty a unitary A is inverted, so the NMSE is the noise over the signal.
    A = op.Fourier(shape=(100, 2))
    model = Recovery(A, "SCSAFIT", {"lam": 0.0, "stages": 1, "iters": 20})
    data = SyntheticData(sparsity=200, test_size=100, **noise)
    (result,) = trainer().test(model, data, verbose=False)
    assert result["test_nmse"] == pytest.approx(-20, abs=0.25)


def test_a_learned_operator_keeps_each_norm_and_its_shared_parameter(fit):
    kernels, matrix = nn.Parameter(normal(5)), nn.Parameter(normal(8, 12))
    start = [kernels.detach().clone(), matrix.detach().clone()]
    A = op.Convolution(kernels, 8) @ op.Dense(matrix) @ op.Convolution(kernels, 12)
    model = Recovery(A, settings=NET, learn_A=True)
    loaded = ts.load_checkpoint(fit(model))
    for now, trained, first in zip(loaded.A.parameters(), (kernels, matrix), start, strict=True):
        assert torch.equal(now, trained)
        assert (now - first).norm() > 0.005 * first.norm()
        torch.testing.assert_close(now.norm(), first.norm())


def test_float64_survives(fit):
    model = Recovery(op.Fourier(KEEP) @ op.Convolution(normal(3, 3), IMAGE), settings=NET)
    path = fit(model, precision="64-true")
    for loaded in (ts.load_checkpoint(path), Recovery.load_from_checkpoint(path).layer):
        torch.testing.assert_close(loaded.state_dict(), model.layer.state_dict(), atol=0, rtol=0)
        assert loaded.alpha.raw.dtype == torch.float64


@pytest.mark.parametrize(
    ("A", "learn_A", "cause"),
    [
        (op.Mask(KEEP), True, "has none.*nn.Parameter"),
        (op.Dense(nn.Parameter(normal(3, 4))), False, "set learn_A, or freeze"),
        (op.Sparse(nn.Parameter(normal(3, 4).to_sparse())), True, "sparse parameter"),
    ],
)
def test_what_cannot_be_learned_is_refused(A, learn_A, cause):
    with pytest.raises(ValueError, match=cause):
        Recovery(A, settings=NET, learn_A=learn_A)


def test_a_function_is_passed_again_and_gets_its_parameters(fit):
    def build():
        return op.Mask(range(6), shape=8) @ op.FromFunction(nn.Linear(12, 8, bias=False), 12)

    model, b = Recovery(build(), settings=NET, learn_A=True), normal(3, 6)
    path = fit(model)
    for load in (ts.load_checkpoint, Recovery.load_from_checkpoint):
        with pytest.raises(ValueError, match=r"FromFunction.*load_checkpoint\(path, A=A\)"):
            load(path)
        with pytest.raises(ValueError, match=r"A maps \(12,\) to \(12,\)"):
            load(path, A=op.DCT(12))
        torch.testing.assert_close(load(path, A=build())(b), model(b))
    with pytest.raises(ValueError, match="leave out A"):
        ts.load_checkpoint(TESTS / "training/format_1/scsanet.ckpt", A=build())


def test_a_subclass_is_not_stored_as_its_parent(fit):
    class Doubled(op.Dense):
        def forward(self, x):
            return 2 * super().forward(x)

        def adjoint(self, y):
            return 2 * super().adjoint(y)

    with pytest.raises(ValueError, match="Doubled"):
        ts.load_checkpoint(fit(Recovery(Doubled(normal(6, 10)), settings=NET)))


@pytest.mark.parametrize("A", [op.Mask(KEEP), normal(40, 96)], ids=["operator", "matrix"])
@pytest.mark.parametrize("shape", [IMAGE, (96,)])
def test_images_from_a_file_train_a_layer_with_a_transform(fit, tmp_path, A, shape):
    images = normal(10, *IMAGE).cumsum(-1)
    np.save(tmp_path / "x.npy", images.reshape(10, *shape).numpy())
    settings = {"stages": 2, "iters": 1, "learn": "lam", "transform": op.LocalDCT(IMAGE, size=3)}
    model, data = Recovery(A, "SCSAFIT", settings), FileData(str(tmp_path / "x.npy"), **SMALL)
    path = fit(model, data)
    b = op.as_operator(A, in_shape=IMAGE)(images[-1:])
    (result,) = trainer().test(Recovery.load_from_checkpoint(path), data, verbose=False)
    expected = ts.metrics.nmse(ts.load_checkpoint(path)(b), images[-1:])
    assert result["test_nmse"] == pytest.approx(expected.item(), abs=1e-3)
    other = Recovery(A, "SCSAFIT", {**settings, "transform": op.DCT(IMAGE)})
    with pytest.raises(ValueError, match="another transform"):
        trainer(2).fit(other, data, ckpt_path=path)
    with pytest.raises(ValueError, match="transform has a part, FromFunction"):
        Recovery(A, "SCSAFIT", {**settings, "transform": op.FromFunction(torch.neg, IMAGE)})


@pytest.mark.parametrize("name", ["coils", "sparse"])
def test_a_run_resumes_with_its_own_operator_only(fit, name):
    unbroken, resumed = (Recovery(OPERATORS[name](), settings=NET) for _ in range(2))
    trainer(2).fit(unbroken, signals())
    path = fit(Recovery(OPERATORS[name](), settings=NET))
    trainer(2).fit(resumed, signals(), ckpt_path=path)
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict())
    others = {
        "coils": op.Sense(normal(2, *IMAGE, dtype=torch.complex64), KEEP) @ op.DCT(IMAGE),
        "sparse": op.Sparse(normal(9, 12).relu().square().to_sparse()),
    }
    for A in (others[name], normal(9, 12)):
        with pytest.raises(ValueError, match="another A"):
            trainer(2).fit(Recovery(A, settings=NET), signals(), ckpt_path=path)


@pytest.mark.parametrize(("output", "shape"), [("x.npy", (3, 3, 4, 5)), ("x.csv", (3, 60))])
def test_the_command_predicts_with_a_stored_operator(fit, run, output, shape):
    A = OPERATORS["strided"]()
    model, b = Recovery(A, settings=NET), A(normal(3, *A.in_shape))
    np.save("b.npy", b.numpy())
    run(f"predict --measurements b.npy --output {output} --ckpt_path", fit(model))
    x = np.load(output) if output == "x.npy" else np.loadtxt(output, delimiter=",")
    np.testing.assert_allclose(x, model(b).detach().reshape(shape), atol=1e-5)


def test_earlier_checkpoints_open_as_modules():
    with np.load(TESTS / "training/format_1/outputs.npz") as stored:
        cases = [(f"training/format_1/{k}", stored["b"], stored[k]) for k in ("scsanet", "scsafit")]
    record = torch.load(TESTS / "release_c693781/tensors.pt")["checkpoint"]
    for name, b, x in [*cases, ("release_c693781/scsafit", record["b"], record["x"])]:
        model = Recovery.load_from_checkpoint(TESTS / f"{name}.ckpt")
        np.testing.assert_allclose(model(b).detach(), x, atol=1e-4)


def test_a_module_comes_back_with_its_rate_and_trains_on(fit):
    model = Recovery(normal(6, 10), "SCSANet", NET, learn_A=True, lr=0.003, anneal=True)
    path = fit(model)
    assert torch.load(path, weights_only=True)["torch_scsa"].keys() == {
        *("format", "layer", "settings", "learn_A")
    }
    again = Recovery.load_from_checkpoint(io.BytesIO(path.read_bytes()))
    torch.testing.assert_close(again.state_dict(), model.state_dict(), atol=0, rtol=0)
    for module in (model, again):
        trainer().fit(module, signals())
    torch.testing.assert_close(again.state_dict(), model.state_dict())
    still = Recovery.load_from_checkpoint(str(path), lr=0.0)
    trainer().fit(still, signals())
    torch.testing.assert_close(still.layer.state_dict(), ts.load_checkpoint(path).state_dict())


def test_a_keyword_is_never_ignored():
    path = TESTS / "training/format_1/scsanet.ckpt"
    with pytest.raises(TypeError, match="learning_rate"):
        Recovery.load_from_checkpoint(path, learning_rate=0.1)
    with pytest.raises(ValueError, match="the checkpoint has settings"):
        Recovery.load_from_checkpoint(path, settings={"layers": 99})


def test_a_subclass_keeps_the_arguments_that_it_saved(fit):
    class Deep(Recovery):
        def __init__(self, settings):
            super().__init__(normal(6, 10), settings={"layers": settings["depth"]})
            self.save_hyperparameters()

    model, b = Deep({"depth": 2}), normal(3, 6)
    assert torch.equal(Deep.load_from_checkpoint(fit(model))(b), model(b))


def test_the_commands_checkpoint_opens_as_a_module(run):
    run("fit --config tiny.yaml")
    path, b = "runs/tiny/version_0/checkpoints/step_4.ckpt", normal(3, 12)
    assert torch.equal(Recovery.load_from_checkpoint(path)(b), ts.load_checkpoint(path)(b))
    with pytest.raises(ValueError, match="holds a SCSANet; open it with Recovery"):
        Autoencoding.load_from_checkpoint(path)
    Path(path).write_bytes(Path(path).read_bytes()[:1000])
    with pytest.raises(ValueError, match=r"step_4\.ckpt is truncated"):
        Recovery.load_from_checkpoint(path)


def test_an_autoencoder_opens_as_a_module(fit):
    model, x = Autoencoding(8, 16, k=2, iters=3, nonneg=False), normal(64, 8)
    path = fit(model, torch.utils.data.DataLoader(x, batch_size=16), limit_val_batches=0)
    assert torch.equal(Autoencoding.load_from_checkpoint(path).eval()(x), model.eval()(x))
    with pytest.raises(ValueError, match="Autoencoding"):
        Recovery.load_from_checkpoint(path)
