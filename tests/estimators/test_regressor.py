"""`SCSARegressor` against scikit-learn's solvers and the conditions for a stationary point."""

import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import sparse, stats
from sklearn.base import clone
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso, LassoCV
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, LeaveOneOut, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

import torch_scsa as ts
from benchmarks.regression import simulate
from torch_scsa.sklearn import SCSARegressor

close = np.testing.assert_allclose
TALL, WIDE = (90, 12), (40, 60)


def problem(shape, seed=0, noise=0.5):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal(shape) * (rng.random(shape) < 0.6)
    return X, X[:, :4] @ [3, 2, -2, 1] + 5 + noise * rng.standard_normal(len(X))


@parametrize_with_checks([SCSARegressor()])
@pytest.mark.slow
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_column_names_are_checked():
    check_dataframe_column_names_consistency("SCSARegressor", SCSARegressor())


@pytest.mark.parametrize("shape", [TALL, WIDE])
@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_the_path_includes_the_lasso_with_its_cross_validation(shape, positive, fit_intercept):
    X, y = problem(shape)
    weights = np.random.default_rng(1).random(len(y))
    X = X - np.average(X, 0, weights) * fit_intercept
    X = X / np.sqrt(np.average(X**2, 0, weights)) + 3 * fit_intercept
    shared = {"positive": positive, "fit_intercept": fit_intercept, "max_iter": 10**5}
    model = SCSARegressor(alphas=6, eps=0.05, tol=1e-13, **shared).fit(X, y, weights)
    peer = LassoCV(alphas=model.alphas_, tol=1e-12, **shared).fit(X, y, weights)
    close(model.alphas_[0], LassoCV(eps=0.9, **shared).fit(X, y, weights).alphas_[0])
    close(model.mse_path_[0], peer.mse_path_, rtol=1e-4)
    assert np.isinf(model.sigmas_[0]).all()
    for j, alpha in enumerate(model.alphas_):
        lasso = Lasso(alpha, tol=1e-12, **shared).fit(X, y, weights)
        close(model.coef_path_[0, j], lasso.coef_, atol=1e-4)
        close(model.intercept_path_[0, j], lasso.intercept_, atol=1e-3)


def violation(X, y, w, intercept, alpha, sigma, labels, positive):
    """The largest entry of the least subgradient of the documented objective, over α."""
    residual, worst = y - X @ w - intercept, 0
    assert abs(residual.mean()) < 1e-9
    units, pulls = w * X.std(0), scale(X).T @ residual / len(y)
    for label in set(labels):
        u, g = units[labels == label], pulls[labels == label]
        if positive:
            g = np.where(u > 0, g, g.clip(0))
        size = np.sqrt(np.mean(u**2))
        if size:
            worst = max(worst, abs(g - alpha * np.exp(-size / sigma) * u / size).max())
        else:
            worst = max(worst, np.sqrt(np.mean(g**2)) - alpha)
    return worst / alpha


@pytest.mark.parametrize("shape", [TALL, (50, 400)])
@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("grouped", [False, True])
def test_every_fit_is_stationary(shape, positive, grouped):
    X, y = problem(shape)
    X = X * np.geomspace(1e-3, 1e3, shape[1]) + 1
    labels = np.arange(shape[1])
    labels = 7 - np.random.default_rng(0).permutation(labels) // 3 if grouped else labels
    model = SCSARegressor(alphas=10, positive=positive, groups=labels if grouped else None)
    model.set_params(concavities=[0, 0.5, 1]).fit(X, y)
    chosen = model.coef_, model.intercept_, model.alpha_, model.sigma_
    assert model.coef_.any()
    assert not positive or (model.coef_path_ >= 0).all()
    assert violation(X, y, *chosen, labels, positive) <= model.tol
    for i, j in np.ndindex(model.sigmas_.shape):
        fit = model.coef_path_[i, j], model.intercept_path_[i, j], model.alphas_[j]
        assert violation(X, y, *fit, model.sigmas_[i, j], labels, positive) <= model.tol**0.5


@pytest.mark.slow
def test_it_predicts_better_than_the_lasso_where_the_signal_is_clear():
    errors = np.zeros(2)
    for seed in range(4):
        X, y, error = simulate(0.35, 6, True, np.random.default_rng(seed))
        errors += error(SCSARegressor().fit(X, y)), error(LassoCV().fit(X, y))
    assert errors[0] < 0.85 * errors[1]


def test_the_lasso_is_kept_unless_it_is_significantly_behind():
    outcomes = set()
    for seed, noise in enumerate(np.geomspace(0.1, 2, 12)):
        model = SCSARegressor(alphas=np.geomspace(2, 0.1, 6)).fit(*problem(WIDE, seed, noise))
        mean = model.mse_path_.mean(2)
        lasso = model.mse_path_[0, mean[0].argmin()]
        best = model.mse_path_.reshape(-1, 5)[mean.argmin()]
        beaten = mean.min() < lasso.mean() and stats.ttest_rel(best, lasso).pvalue / 2 < 0.05
        i, j = divmod((mean if beaten else mean[:1]).argmin(), 6)
        assert (model.alpha_, model.sigma_) == (model.alphas_[j], model.sigmas_[i, j])
        outcomes.add((mean.min() < lasso.mean(), beaten))
    assert outcomes >= {(True, False), (True, True)}


def test_it_keeps_up_with_the_lasso_on_real_data():
    X, y = load_diabetes(return_X_y=True)
    ours, theirs = (
        np.mean((model.fit(X[::2], y[::2]).predict(X[1::2]) - y[1::2]) ** 2)
        for model in (SCSARegressor(), LassoCV())
    )
    assert ours < 1.1 * theirs


def test_features_that_help_only_together_are_found():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((200, 30)), rng.standard_normal(200)
    X[:, 1] = X[:, 0] + 0.05 * y
    assert SCSARegressor(alphas=15).fit(X[:150], y[:150]).score(X[150:], y[150:]) > 0.99


@pytest.mark.parametrize("shape", [TALL, WIDE])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_sparse_and_dense_agree(shape, fit_intercept):
    X, y = problem(shape)
    X[:, 0] += 1e9 * fit_intercept
    X[:, 5], X[:, 6] = 0, 0.1
    weights = np.arange(len(y)) % 3
    model = SCSARegressor(fit_intercept=fit_intercept)
    dense = clone(model).fit(X, y, weights)
    matrix = sparse.csc_matrix(X)
    close(model.fit(matrix, y, weights).coef_, dense.coef_, atol=1e-5)
    close(model.predict(matrix), dense.predict(X), atol=1e-4)
    assert (matrix.toarray() == X).all()


def test_a_sparse_x_stays_sparse():
    rng = np.random.default_rng(0)
    X = sparse.random(4000, 5000, 0.002, "csr", random_state=rng)
    y = X[:, :5].sum(1).A1 + 0.01 * rng.standard_normal(4000)
    tracemalloc.start()
    model = SCSARegressor(alphas=5, eps=0.1).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000 * 5000 * 8 / 10
    assert model.coef_[:5].all()


@pytest.mark.parametrize("fill", [False, 0.0, 1.0, np.nan])
def test_frames_of_sparse_columns(fill):
    site = pd.Series(np.arange(60) % 4).astype(str)
    X = pd.get_dummies(site, sparse=True)
    X = (
        X
        if fill is False
        else X.sparse.to_dense().astype(float).astype(pd.SparseDtype(float, fill))
    )
    y = 2.5 * (site == "1") - 0.5
    model = SCSARegressor().fit(X, y)
    close(model.coef_, [0, 2.5, 0, 0], atol=1e-2)
    close(model.predict(X), y, atol=1e-2)


def test_a_row_of_weight_zero_is_left_out():
    X, y = problem(WIDE)
    folds = list(KFold(4).split(X))
    model = SCSARegressor(cv=folds).fit(X, y)
    extra = np.arange(40, 45)
    folds = [(np.r_[train, extra], test) for train, test in folds] + [(np.arange(40), extra)]
    X, y = np.r_[X, np.full((5, 60), 1e200)], np.r_[y, [-1e200] * 5]
    padded = SCSARegressor(cv=folds).fit(X, y, np.arange(45) < 40)
    close(padded.coef_, model.coef_, atol=1e-9)
    close(padded.mse_path_, model.mse_path_)


def test_each_target_is_fitted_by_itself():
    X, y = problem(WIDE)
    Y = np.c_[y, np.random.default_rng(1).standard_normal(40), np.full(40, 0.1)]
    model = SCSARegressor().fit(X, Y)
    assert model.predict(X).shape == (40, 3)
    for t in range(3):
        alone = SCSARegressor().fit(X, Y[:, t])
        close(model.coef_[t], alone.coef_, atol=1e-9)
        close([model.intercept_[t], model.alpha_[t]], [alone.intercept_, alone.alpha_])
        count = len(alone.alphas_)
        close(model.mse_path_[t, :, :count], alone.mse_path_, atol=1e-12)
        assert np.isnan(model.mse_path_[t, :, count:]).all()
    close(model.predict(X)[:, 2], 0.1)


@pytest.mark.parametrize("unit", [1e-170, 1e170])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_units_do_not_matter(unit, form):
    X, y = problem(TALL)
    units = np.r_[unit, np.ones(11)]
    expected = SCSARegressor().fit(X, y).coef_
    close(SCSARegressor().fit(form(X * units), 1e-9 * y).coef_ * units * 1e9, expected, atol=1e-8)


def test_constant_columns_and_two_rows():
    X, y = problem(TALL)
    X[:, 7], X[:, 8] = 0.3, np.where(y > 5, 0.3, 0.1 + 0.2)
    assert not SCSARegressor().fit(X, y).coef_path_[..., 7:9].any()
    close(SCSARegressor().fit(X[:, 7:8], y).predict([[9.0]]), y.mean())
    close(SCSARegressor(cv=2).fit([[0], [1]], [1, 3]).predict([[7]]), 2)


@pytest.mark.parametrize(("cv", "count"), [(3, 3), (LeaveOneOut(), 30), (TimeSeriesSplit(2), 2)])
def test_cv_is_any_splitter(cv, count):
    X, y = problem((30, 6))
    model = SCSARegressor(alphas=[0.1, 1.0], cv=cv, tol=1e-12).fit(scale(X), y)
    peer = LassoCV(alphas=[0.1, 1.0], cv=cv, tol=1e-12).fit(scale(X), y)
    assert model.mse_path_.shape == (3, 2, count)
    close(model.mse_path_[0], peer.mse_path_, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("routing", [False, True])
def test_groups_of_rows_reach_the_splitter(routing):
    X, y = problem(TALL)
    subjects = np.arange(90) % 7
    expected = SCSARegressor(cv=GroupKFold(3).split(X, y, subjects)).fit(X, y).mse_path_
    with sklearn.config_context(enable_metadata_routing=routing):
        close(SCSARegressor(cv=GroupKFold(3)).fit(X, y, groups=subjects).mse_path_, expected)


def test_in_a_pipeline_and_a_grid_search():
    X, y = problem(TALL)
    pipeline = make_pipeline(StandardScaler(), SCSARegressor(alphas=10))
    search = GridSearchCV(pipeline, {"scsaregressor__positive": [True, False]}, cv=2).fit(X, y)
    assert search.best_params_ == {"scsaregressor__positive": False}
    assert pickle.loads(pickle.dumps(search)).score(X, y) > 0.95


def test_frames_as_people_have_them():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"dose": rng.integers(0, 9, 80), "site": rng.choice(list("abc"), 80)})
    frame = frame.assign(age=rng.random(80), ward=rng.choice(list("xy"), 80)).convert_dtypes()
    y = 2 * frame["dose"] + 4 * (frame["site"] == "b") + 0.1 * rng.standard_normal(80)
    with pytest.raises(TypeError, match="column 'site' of X"):
        SCSARegressor().fit(frame, y)
    X = pd.get_dummies(frame)
    model = SCSARegressor(groups=[name.split("_")[0] for name in X]).fit(X, y, frame["dose"] + 1)
    assert list(model.feature_names_in_) == list(X)
    assert model.coef_[X.columns.str.startswith("site")].all()
    assert type(model.predict(X)) is np.ndarray
    assert model.score(X, y) > 0.99
    X.loc[0, "dose"] = pd.NA
    with pytest.raises(ValueError, match="NaN"):
        model.fit(X, y)


@pytest.mark.parametrize("category", [ts.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning])
def test_an_unconverged_fit_warns(category):
    with pytest.warns(category, match="the chosen fit and .* max_iter=1 ") as caught:
        SCSARegressor(max_iter=1).fit(*problem(WIDE))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("params", "weights", "message"),
    [
        ({"alphas": [1, 0]}, None, "alphas holds 0"),
        ({"alphas": []}, None, "alphas is"),
        ({"alphas": 0.1}, None, "'alphas' parameter"),
        ({"concavities": [0, 2]}, None, "from 0 to 1"),
        ({"groups": [0, 1]}, None, r"groups has shape \(2,\)"),
        ({"groups": np.full(12, 0.5)}, None, "whole numbers"),
        ({"cv": []}, None, "cv gave no split"),
        ({}, -np.ones(90), "Negative values"),
        ({}, np.zeros(90), "zero"),
    ],
)
def test_bad_input_is_named(params, weights, message):
    with pytest.raises(ValueError, match=message):
        SCSARegressor(**params).fit(*problem(TALL), weights)


def test_a_missing_scikit_learn_is_named():
    code = "import sys; sys.modules['sklearn'] = None; import torch_scsa; import torch_scsa.sklearn"
    root = Path(__file__).parents[2]
    run = subprocess.run([sys.executable, "-c", code], cwd=root, capture_output=True, text=True)
    assert "torch_scsa.sklearn needs scikit-learn" in run.stderr


def test_a_frame_of_sparse_dummies_beside_sparse_numbers():
    rng = np.random.default_rng(0)
    amounts = pd.DataFrame(rng.standard_normal((60, 3)).clip(0), columns=list("xyz"))
    amounts["count"], amounts["none"] = np.arange(60) % 3, 0.0
    amounts = amounts.astype({name: pd.SparseDtype(t, 0) for name, t in amounts.dtypes.items()})
    X = pd.get_dummies(pd.Series(np.arange(60) % 4).astype(str), sparse=True).join(amounts)
    dense = X.sparse.to_dense().to_numpy(float)
    y = dense[:, [1, 4, 7]] @ [2, -1, 0.5] + 0.1 * rng.standard_normal(60)
    close(SCSARegressor().fit(X, y).predict(X), SCSARegressor().fit(dense, y).predict(dense))


def test_integer_labels_may_be_held_as_objects():
    X, y = load_diabetes(return_X_y=True)
    labels = np.arange(10) // 2
    expected = SCSARegressor(alphas=5, groups=labels).fit(X, y).coef_
    close(SCSARegressor(alphas=5, groups=labels.astype(object)).fit(X, y).coef_, expected)
