"""`inclusion_` and `predict(return_std=True)`, against enumeration, least squares and new rows."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import null_space
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import torch_scsa as ts
from tests.enumeration import enumerated
from torch_scsa.methods.posterior import _chains, _round
from torch_scsa.sklearn import SCSAClassifier, SCSARegressor, _evidence, _tuned

QUICK = {"alphas": 8, "cv": 3}


def data(n, p, w=(2, -1, 1), noise=0.5, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    X[:, 1:] += X[:, :-1]
    z = X[:, : len(w)] @ w
    return X * np.geomspace(1e-3, 1e3, p) + 7, z, z + 5 + noise * rng.normal(size=n)


def test_it_matches_a_sum_over_all_supports():
    X, _, y = data(30, 10, (0.6, 0.3, 0.3))
    centred = null_space(np.ones((1, 30))).T
    A = centred @ X / np.linalg.norm(centred @ X, axis=0)
    draws, weight = enumerated(A, centred @ y[:, None])
    expected = np.tensordot(weight, draws != 0, 1)[0]
    assert ((expected > 0.2) & (expected < 0.8)).any()
    assert abs(SCSARegressor(**QUICK).fit(X, y).inclusion_ - expected).max() < 0.1


@pytest.mark.parametrize(("n", "p"), [(40, 60), (40, 10), (2000, 10)])
@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array])
def test_clear_features_give_the_error_bars_of_least_squares(n, p, form):
    X, _, y = data(n + 20, p, noise=0.01)
    X[n:] = 7 + 5 * (X[n:] - 7)
    model = SCSARegressor(eps=1e-4).fit(form(X[:n]), y[:n])
    used = np.c_[np.ones(n + 20), X[:, :3]]
    w, (rss,), *_ = np.linalg.lstsq(used[:n], y[:n])
    leverage = ((used[n:] @ np.linalg.pinv(used[:n])) ** 2).sum(1)
    mean, std = model.predict(form(X[n:]), return_std=True)
    assert np.array_equal(mean, model.predict(form(X[n:])))
    assert np.array_equal(model.inclusion_ > 0.5, np.arange(p) < 3)
    expected = (rss / (n - 4) * (1 + leverage) + (used[n:] @ w - mean) ** 2) ** 0.5
    assert np.allclose(std, expected, rtol=0.2)


@pytest.mark.parametrize("kind", ["wide", "outliers", "counts"])
def test_new_rows_lie_within_the_error_bars(kind):
    n, rng = 60 if kind == "wide" else 200, np.random.default_rng(1)
    X, z, y = data(n + 2000, 100 if kind == "wide" else 12, noise=1.5)
    loss = {"outliers": ts.losses.Robust(), "counts": ts.losses.Poisson()}.get(kind)
    if kind == "outliers":
        y[:n:10] += 100
    if kind == "counts":
        y = rng.poisson(np.exp(3 + z / 3))
    mean, std = SCSARegressor(loss=loss, **QUICK).fit(X[:n], y[:n]).predict(X[n:], return_std=True)
    for part in np.split(mean.argsort(), 2):
        assert 0.75 < ((y[n:] - mean) / std)[part].std() < 1.25


def test_rare_labels_are_not_overstated():
    X, z, _ = data(3000, 8, (0.8,))
    labels = np.random.default_rng(1).random(3000) < expit(z - 5)
    model = SCSAClassifier(alphas=[1e-5], concavities=[0], cv=2).fit(X, labels)
    assert model.coef_.all()
    assert model.inclusion_[0, 0] > 0.9
    assert model.inclusion_[0, 1:].max() < 0.5


def test_each_class_and_target_has_its_own():
    X, z, y = data(150, 5, (0, 0, 0, 3))
    classes = SCSAClassifier(**QUICK).fit(X, np.digitize(y - 5 + z, [-3, 3])).inclusion_
    assert classes.shape == (3, 5)
    assert (classes[::2, 3] > 0.9).all()
    model = SCSARegressor(**QUICK).fit(X.astype("f"), np.c_[y, 100 * (y - z)])
    assert (model.inclusion_[:, 3] > 0.5).tolist() == [True, False]
    _, std = model.predict(X.astype("f"), return_std=True)
    assert std.dtype == model.inclusion_.dtype == np.float32
    assert np.allclose(std, [0.5, 50], rtol=0.2)


def test_it_follows_the_settings():
    X, _, y = data(80, 6, (2, -2), noise=0.1)
    X[:, 5], weights = 3, np.arange(80) >= 10
    y[:10] = 1e6
    grouped = SCSARegressor(groups=list("abbccd"), **QUICK).fit(X, y, weights).inclusion_
    assert grouped.round().tolist() == [1, 1, 1, 0, 0, 0]
    assert grouped[1] == grouped[2]
    assert grouped[5] == 0
    assert SCSARegressor(positive=True, **QUICK).fit(X, y, weights).inclusion_[1] < 0.2
    assert SCSARegressor(fit_intercept=False, **QUICK).fit(X - 7, y, weights).inclusion_[5] > 0.9


@pytest.mark.parametrize("constant", ["X", "y"])
def test_constant_data(constant):
    X, _, y = data(30, 4)
    X, y = (0 * X, y) if constant == "X" else (X, 0 * y + 1)
    model = SCSARegressor(**QUICK).fit(X, y)
    assert not model.inclusion_.any()
    assert np.allclose(model.predict(X, return_std=True)[1], y.std(), rtol=0.15)


def test_it_is_worked_out_only_when_asked_for_and_a_tall_model_keeps_no_rows(monkeypatch):
    X, _, y = data(20_000, 4)
    with monkeypatch.context() as patch:
        patch.setattr(_evidence, "run_posterior", None)
        model = SCSARegressor(**QUICK).fit(X, y)
        assert "SCSARegressor" in model._repr_html_()
        stored = pickle.dumps(model)
    assert len(stored) < len(y)
    assert np.array_equal(pickle.loads(stored).inclusion_, model.inclusion_)
    assert model.fit(X, y[::-1]).inclusion_.max() < 0.5


def test_a_model_that_kept_nothing_says_so(monkeypatch):
    X, _, y = data(30, 4)
    model = SCSARegressor(**QUICK)
    assert not hasattr(model, "inclusion_")
    model.fit(X, y)
    monkeypatch.setattr(_tuned, "_KEPT", 15)
    with pytest.raises(NotFittedError, match="over 15 numbers"):
        model.fit(X, y).predict(X, return_std=True)
    del model._evidence
    with pytest.raises(NotFittedError, match="earlier release"):
        model.inclusion_  # noqa: B018


def test_chains_that_disagree_are_warned_of(monkeypatch):
    monkeypatch.setattr(_round, "_AGREED", 0)
    monkeypatch.setattr(_chains, "_LONGEST", 1)
    X, _, y = data(30, 4)
    with pytest.warns(ConvergenceWarning, match="posterior of the coefficients") as said:
        SCSARegressor(**QUICK).fit(X, y).predict(X, return_std=True)
    assert said[0].filename == __file__
