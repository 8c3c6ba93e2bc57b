"""The LightningModule and the data modules, under a plain Trainer."""

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer

import torch_scsa as ts
from torch_scsa.training import FileData, Recovery, SyntheticData

A = ts.problems.make_matrix(12, 24)
X = np.random.default_rng(0).integers(0, 200, (20, 24))
SMALL = {"batch_size": 4, "steps_per_epoch": 6}


class Seen(Callback):
    def __init__(self):
        self.train, self.validate, self.test = [], [], []

    def on_train_batch_start(self, trainer, model, batch, index):
        self.train.append(batch)

    def on_validation_batch_start(self, trainer, model, batch, index):
        self.validate.append(batch)

    def on_test_batch_start(self, trainer, model, batch, index):
        self.test.append(batch)


def trainer(*callbacks, epochs=1):
    return Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        callbacks=list(callbacks),
        num_sanity_val_steps=0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )


def splits(data, epochs=1):
    """The signals that training, validation and testing got."""
    seen, model = Seen(), Recovery(A, settings={"layers": 2})
    run = trainer(seen, epochs=epochs)
    run.fit(model, data)
    run.test(model, data, verbose=False)
    return [torch.cat([b["x"] for b in got]) for got in (seen.train, seen.validate, seen.test)]


def from_file(folder, array):
    np.save(folder / "x.npy", array)
    return FileData(str(folder / "x.npy"), **SMALL)


def test_only_validation_signals_come_twice():
    train, validate, test = splits(SyntheticData(sparsity=3, test_size=5, **SMALL), epochs=2)
    assert torch.equal(validate[:5], validate[5:])
    assert len(torch.cat([train, validate, test]).unique(dim=0)) == 48 + 5 + 5
    assert (train.count_nonzero(dim=1) == 3).all()


@pytest.mark.parametrize(
    "array", [X.astype("u1"), X.astype(">i4"), X.astype(">f8"), np.asfortranarray(X, "f2"), X.T]
)
def test_any_numeric_file_is_split_into_the_same_rows(tmp_path, array):
    train, validate, test = splits(from_file(tmp_path, array))
    assert train.dtype == torch.float32
    assert set(map(tuple, train.tolist())) <= set(map(tuple, X[:16].tolist()))
    assert (validate.tolist(), test.tolist()) == (X[16:18].tolist(), X[18:].tolist())


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (X[:, :5], r"\(20, 5\) but A has shape \(12, 24\).*24 entries"),
        (X.reshape(2, 10, 24), r"as \(count, 24\)"),
        (X[:0], "one or more"),
        (X[:2], "at least 3"),
        (np.where(np.arange(20)[:, None] == 7, np.nan, X), "NaN or inf in 1 .* row 7"),
        (X.astype(str), "not a whole .npy file of numbers"),
        (X.astype(object), "not a whole .npy file of numbers"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, array, cause):
    with pytest.raises(ValueError, match=cause):
        splits(from_file(tmp_path, array))


@pytest.mark.parametrize("size", [0, 50, 500])
def test_a_truncated_file_is_refused(tmp_path, size):
    data, path = from_file(tmp_path, X), tmp_path / "x.npy"
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(ValueError, match=r"x\.npy is not a whole"):
        splits(data)


@pytest.mark.parametrize("noise", [{"noise_std": 0.1}, {"snr_db": 20.0}])
def test_measurements_have_the_stated_noise(noise):
    # With no penalty and A = I the layer returns b, so the NMSE is the noise over the signal.
    model = Recovery(torch.eye(200), "SCSAFIT", {"lam": 0.0, "stages": 1, "iters": 20})
    data = SyntheticData(sparsity=200, test_size=100, **noise)
    (result,) = trainer().test(model, data, verbose=False)
    assert result["test_nmse"] == pytest.approx(-20, abs=0.25)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_a_learned_matrix_keeps_its_norm_and_leaves_the_callers_alone(dtype):
    given = ts.problems.make_matrix(12, 24, dtype=dtype)
    start = given.clone()
    model = Recovery(given, settings={"layers": 2}, learn_A=True)
    trainer().fit(model, SyntheticData(noise_std=0.1, test_size=4, **SMALL))
    assert torch.equal(given, start)
    assert (model.layer.A - start).norm() > 0.01 * start.norm()
    torch.testing.assert_close(model.layer.A.norm(), start.norm())


def test_pairs_train_and_a_batch_of_zeros_does_no_harm():
    x = ts.problems.make_signals(4, 24, 2)
    model = Recovery(A, settings={"layers": 2})
    before = ts.metrics.nmse(model(x @ A.T), x)
    trainer().fit(model, iter([(0 * x @ A.T, 0 * x)] + [(x @ A.T, x)] * 5))
    assert ts.metrics.nmse(model(x @ A.T), x) < before


def test_settings_that_a_checkpoint_cannot_hold_are_refused_at_once():
    with pytest.raises(ValueError, match="a dict for options"):
        Recovery(A, "SCSAFIT", {"options": ts.Options(c=0.3)})
    b = ts.problems.make_signals(4, 24, 2) @ A.T
    model = Recovery(A, "SCSAFIT", {"lam": 0.1, "options": {"penalty": "rational"}})
    expected = ts.solve(A, b, method="fit", lam=0.1, options=ts.Options(penalty="rational")).x
    torch.testing.assert_close(model(b), expected)
