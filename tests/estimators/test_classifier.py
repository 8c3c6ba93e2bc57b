"""`SCSAClassifier` against scikit-learn's ℓ1 fits and the conditions for a stationary point."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import sparse
from scipy.special import expit
from sklearn.base import clone
from sklearn.datasets import load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

import torch_scsa as ts
from torch_scsa.sklearn import SCSAClassifier

close = np.testing.assert_allclose
TALL, WIDE = (150, 10), (60, 150)


def problem(shape, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal(shape) * (rng.random(shape) < 0.6)
    return X, (rng.random(len(X)) < expit(X[:, :3] @ [4, 3, -3] - 1)).astype(int)


def quick(**params):
    return SCSAClassifier(**{"alphas": 6, "eps": 0.05, **params})


@parametrize_with_checks([SCSAClassifier(alphas=4, eps=0.03)])
@pytest.mark.slow
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_column_names_are_checked():
    check_dataframe_column_names_consistency("SCSAClassifier", quick(alphas=2))


def l1_fit(X, y, alpha):
    l1 = {"l1_ratio": 1} if LogisticRegression().l1_ratio is not None else {"penalty": "l1"}
    settings = {"solver": "saga", "tol": 1e-9, "max_iter": 10**5, "random_state": 0}
    return LogisticRegression(C=1 / (len(y) * alpha), **l1, **settings).fit(X, y)


@pytest.mark.parametrize("shape", [TALL, (40, 50)])
def test_the_path_includes_the_l1_fit_with_its_cross_validation(shape):
    X, y = problem(shape)
    X = scale(X)
    model = quick(alphas=3, eps=0.2, concavities=[0], tol=1e-13).fit(X + 2, y)
    close(model.alphas_[0, 0], abs(X.T @ y).max() / len(y))
    for j, alpha in list(enumerate(model.alphas_[0]))[1:]:
        peer = l1_fit(X, y, alpha)
        close(model.coef_path_[0, 0, j], peer.coef_[0], atol=1e-4)
        close(model.intercept_path_[0, 0, j], peer.intercept_ - 2 * peer.coef_.sum(), atol=1e-3)
    for fold, (train, test) in enumerate(StratifiedKFold().split(X, y)):
        chances = l1_fit(X[train], y[train], alpha).predict_proba(X[test])
        close(model.loss_path_[0, 0, -1, fold], log_loss(y[test], chances), rtol=1e-4)


@pytest.mark.parametrize("shape", [TALL, WIDE])
@pytest.mark.parametrize(
    ("positive", "grouped", "fit_intercept"),
    [(False, False, True), (True, False, False), (False, True, False), (True, True, True)],
)
def test_every_fit_is_stationary(shape, positive, grouped, fit_intercept):
    X, y = problem(shape)
    X = (X + 0.5) * np.geomspace(1e-3, 1e3, shape[1])
    labels, concavities = np.arange(shape[1]) // (1 + grouped), [0, 0.5, 1]
    model = quick(positive=positive, fit_intercept=fit_intercept, concavities=concavities)
    model.set_params(groups=labels if grouped else None).fit(X, y)
    centred = X - X.mean(0) * fit_intercept
    sizes, variance = np.sqrt(np.mean(centred**2, 0)), y.var() if fit_intercept else 0.25

    def violation(w, intercept, alpha, sigma):
        residual, u = y - expit(X @ w + intercept), w * sizes
        pulls = centred.T @ residual / len(y) / sizes - alpha**2 / (sigma * variance) * u / 4
        pulls = np.where(u > 0, pulls, pulls.clip(0)) if positive else pulls
        worst = abs(residual.mean()) * fit_intercept
        for label in set(labels):
            v, g = u[labels == label], pulls[labels == label]
            if size := np.sqrt(np.mean(v**2)):
                worst = max(worst, abs(g - alpha * np.exp(-size / sigma) * v / size).max())
            else:
                worst = max(worst, np.sqrt(np.mean(g**2)) - alpha)
        return worst / alpha

    assert model.coef_.any()
    assert not positive or (model.coef_path_ >= 0).all()
    assert fit_intercept or not model.intercept_path_.any()
    close(model.alphas_[0, 0] / model.sigmas_[0, :, 0], variance * np.array(concavities))
    assert violation(model.coef_[0], *model.intercept_, *model.alpha_, *model.sigma_) <= model.tol
    for i, j in np.ndindex(model.sigmas_[0].shape):
        fit = model.coef_path_[0, i, j], model.intercept_path_[0, i, j], model.alphas_[0, j]
        assert violation(*fit, model.sigmas_[0, i, j]) <= model.tol**0.5


def test_it_predicts_better_than_l1_where_the_signal_is_clear():
    losses = np.zeros(2)
    for seed in range(3):
        X, y = problem((1200, 200), seed)
        for k, model in enumerate([SCSAClassifier(), SCSAClassifier(concavities=[0])]):
            losses[k] += log_loss(y[200:], model.fit(X[:200], y[:200]).predict_proba(X[200:]))
    assert losses[0] < 0.97 * losses[1]


def test_each_class_is_fitted_against_the_rest():
    X, y = load_wine(return_X_y=True)
    names = np.array(["red", "amber", "white"])[y]
    folds = list(StratifiedKFold(3).split(X, y))
    model = quick(cv=folds).fit(X, names)
    assert list(model.classes_) == ["amber", "red", "white"]
    close(model.coef_[1], quick(cv=folds).fit(X, names == "red").coef_[0])
    own = expit(X @ model.coef_.T + model.intercept_)
    close(model.predict_proba(X), own / own.sum(1, keepdims=True))
    assert (model.predict(X) == names).mean() > 0.95
    far = model.predict_log_proba(1e6 * X)
    assert np.isfinite(far).all()
    close(np.exp(far).sum(1), 1)


@pytest.mark.parametrize("dtype", [bool, float, str, "category", "Int64", "string", "boolean"])
def test_labels_of_any_type(dtype):
    X, y = problem(TALL)
    labels = pd.Series(y).astype(dtype)
    model = quick(alphas=3).fit(pd.DataFrame(X), labels)
    close(model.coef_, quick(alphas=3).fit(X, y).coef_)
    assert model.score(pd.DataFrame(X), labels) > 0.75


@pytest.mark.parametrize("concavity", [0, 1])
def test_separable_labels_give_a_finite_fit_that_tol_does_not_decide(concavity):
    X = np.random.default_rng(0).standard_normal((60, 3))
    X[:, 0] += np.sign(X[:, 0])
    loose, tight = (
        SCSAClassifier(alphas=6, concavities=[concavity], tol=tol).fit(X, X[:, 0] > 0)
        for tol in (1e-3, 1e-9)
    )
    close(loose.coef_, tight.coef_, atol=0.02)
    assert 3 < tight.coef_[0, 0] < 15


@pytest.mark.filterwarnings("ignore:The least populated class", "ignore:The number of unique")
@pytest.mark.parametrize("counts", [(40, 1), (40, 3, 1), (3, 2), (1, 1), (1, 1, 1)])
def test_classes_with_fewer_members_than_folds(counts):
    y = np.repeat(np.arange(len(counts)), counts)
    X = np.random.default_rng(0).standard_normal((len(y), 4))
    chances = SCSAClassifier(alphas=10).fit(X, y).predict_proba(X)
    close(chances.mean(0), np.array(counts) / len(y), atol=0.03)


def test_a_rare_class_is_found_and_calibrated():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((4000, 5))
    y = rng.random(4000) < expit(3 * X[:, 0] - 9)
    model = quick().fit(X, y)
    assert y.mean() < 0.01
    best = LogisticRegression(C=1e9, tol=1e-9).fit(X[:, :1], y)
    close([model.coef_[0, 0], *model.intercept_], [best.coef_[0, 0], *best.intercept_], rtol=0.2)
    close(model.predict_proba(X)[:, 1].mean(), y.mean(), rtol=1e-2)


@pytest.mark.parametrize("shape", [TALL, WIDE])
def test_sparse_and_dense_agree(shape):
    X, y = problem(shape)
    X[:, 5], X[:, 6], weights = 0, 0.1, np.arange(len(y)) % 3
    dense, matrix = quick().fit(X, y, weights), sparse.csr_array(X)
    close(quick().fit(matrix, y, weights).predict_proba(matrix), dense.predict_proba(X), atol=1e-6)


def test_class_weights_are_weights_of_rows():
    X, y = problem(TALL)
    names, weights = np.array(["no", "yes"])[y], 1 + np.arange(len(y)) % 3
    expected = quick().fit(X, y, weights * (1 + 2 * y)).coef_
    close(quick(class_weight={"yes": 3}).fit(X, names, weights).coef_, expected)
    balanced = quick(class_weight="balanced").fit(X, names, weights)
    close(balanced.coef_, quick().fit(X, y, weights / np.bincount(y, weights)[y]).coef_)


@pytest.mark.parametrize("routing", [False, True])
def test_groups_of_rows_reach_the_splitter(routing):
    X, y = problem(TALL)
    subjects = np.arange(len(y)) % 7
    expected = quick(cv=GroupKFold(3).split(X, y, subjects)).fit(X, y).loss_path_
    with sklearn.config_context(enable_metadata_routing=routing):
        close(quick(cv=GroupKFold(3)).fit(X, y, groups=subjects).loss_path_, expected)


def test_in_a_pipeline_and_a_grid_search():
    X, y = problem(TALL)
    pipeline = make_pipeline(StandardScaler(), quick())
    grid = {"scsaclassifier__positive": [True, False]}
    search = GridSearchCV(clone(pipeline), grid, cv=2, scoring="neg_log_loss").fit(X, y)
    assert search.best_params_ == {"scsaclassifier__positive": False}
    close(pickle.loads(pickle.dumps(search)).predict_proba(X), search.predict_proba(X))


def test_an_unconverged_fit_warns():
    with pytest.warns(ts.ConvergenceWarning, match="SCSAClassifier: the chosen fit") as caught:
        quick(max_iter=1).fit(*problem(WIDE))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("params", "y", "message"),
    [
        ({}, ["a"] * 10, r"one class, \['a'\]"),
        ({}, np.linspace(0, 1, 10), "continuous"),
        ({}, [0, 1] * 4 + [1, np.nan], "NaN"),
        ({}, ["a", "b"] * 4 + ["a", None], "missing"),
        ({}, pd.Series(["a", "b"] * 4 + ["a", None], dtype="string"), "missing"),
        ({}, np.eye(10), "1d array"),
        ({"class_weight": {0: -1}}, [0, 1] * 5, "class_weight is"),
        ({"class_weight": {7: 2}}, [0, 1] * 5, "not in class_weight"),
    ],
)
def test_bad_input_is_named(params, y, message):
    with pytest.raises(ValueError, match=message):
        SCSAClassifier(**params).fit(np.eye(10), y)
