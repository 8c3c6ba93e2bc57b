"""`SCSARegressor(loss=)` against the conditions for a stationary point, and against the truth."""

import pickle

import numpy as np
import pytest
import torch
from scipy import sparse, stats
from sklearn.base import clone
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils.estimator_checks import parametrize_with_checks

import torch_scsa as ts
from torch_scsa.losses import Clipped, Loss, Poisson, Robust
from torch_scsa.sklearn import SCSARegressor

close = np.testing.assert_allclose
W = np.array([1, -0.8, 0.6])


class Gaussian(Loss):
    """Least squares with a constant, known by its value alone."""

    def value(self, z, b):
        return (z - b) ** 2 - 50


class Waiting(Loss):
    def value(self, z, b):
        return 2 * (z + b * (-z).exp())

    def mean(self, z):
        return z.exp()


def design(n, p, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    return X, X[:, :3] @ W, rng


def quick(loss, **params):
    return SCSARegressor(**{"loss": loss, "alphas": 8, "eps": 0.01, **params})


def miss(model):
    return np.linalg.norm(model.coef_ - np.pad(W, (0, len(model.coef_) - 3)))


@parametrize_with_checks([quick(loss, alphas=4, eps=0.03) for loss in (Robust(), Poisson())])
@pytest.mark.slow
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def censored(z, y, s):
    above, below = (stats.norm.pdf(u) / stats.norm.cdf(u) for u in ((z - 1) / s, (-1 - z) / s))
    return np.where(y >= 1, s * above, np.where(y <= -1, -s * below, y - z))


# A loss, a draw of y given z, and minus half the loss's derivative in z.
CASES = {
    "counts": (Poisson(), lambda z, rng: rng.poisson(np.exp(z)), lambda z, y, s: y - np.exp(z)),
    "background": (
        Poisson(background=2),
        lambda z, rng: rng.poisson(np.exp(z + 1) + 2),
        lambda z, y, s: np.exp(z) * (y / (np.exp(z) + 2) - 1),
    ),
    "identity": (
        Poisson("identity", 10),
        lambda z, rng: rng.poisson(8 * z + 60),
        lambda z, y, s: y / (z + 10) - 1,
    ),
    "robust": (
        Robust(),
        lambda z, rng: z + 0.2 * rng.standard_cauchy(len(z)),
        lambda z, y, s: (y - z) / (1 + ((y - z) / (2.385 * s)) ** 2),
    ),
    "clipped": (Clipped(-1, 1), lambda z, rng: rng.normal(z, 0.2).clip(-1, 1), censored),
    "own": (
        Waiting(),
        lambda z, rng: rng.exponential(1e5 * np.exp(z)),
        lambda z, y, s: y * np.exp(-z) - 1,
    ),
}


@pytest.mark.filterwarnings("ignore:invalid value", "ignore:divide by zero")
@pytest.mark.parametrize("shape", [(150, 8), (80, 120)])
@pytest.mark.parametrize("case", CASES)
def test_the_chosen_fit_is_stationary(case, shape):
    (loss, draw, pull), (X, z, rng) = CASES[case], design(*shape)
    y, weights = draw(z, rng), rng.uniform(0.5, 2, len(z))
    model = quick(loss).fit(3 * X + 1, y, weights)
    z = (3 * X + 1) @ model.coef_ + model.intercept_
    residual = pull(z, y, getattr(model, "scale_", None)) * weights / weights.sum()
    centred = 3 * (X - np.average(X, 0, weights))
    sizes = np.average(centred**2, 0, weights) ** 0.5
    g, u = centred.T @ residual / sizes / model.alpha_, model.coef_ * sizes
    assert u[:2].all()
    assert abs(residual.sum()) <= model.tol * model.alpha_
    assert abs(g - np.sign(u) * np.exp(-abs(u) / model.sigma_))[u != 0].max() <= model.tol
    assert (abs(g[u == 0]) <= 1 + model.tol).all()


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_a_users_squared_loss_follows_the_path_of_least_squares(fit_intercept):
    X, z, rng = design(50, 70)
    y, shared = rng.normal(z + fit_intercept, 0.7), {"fit_intercept": fit_intercept, "tol": 1e-11}
    own, plain = (quick(loss, concavities=[0], **shared).fit(X, y) for loss in (Gaussian(), None))
    close(own.alphas_, plain.alphas_)
    close(own.loss_path_ + 50, plain.mse_path_, rtol=1e-3)
    close(own.predict(X), plain.predict(X), atol=1e-6)


def test_counts_are_scored_by_their_deviance_and_predicted_by_their_mean():
    X, z, rng = design(1150, 100)
    y = rng.poisson(np.exp(z))
    split = np.arange(150), np.arange(150, 1150)
    model = quick(Poisson(), alphas=[0.2], concavities=[0], cv=[split], tol=1e-10)
    alone = clone(model).set_params(cv=2)
    Z = X - X[:150].mean(0)
    # Both must see one standardisation, so the test rows get next to no weight.
    model.fit(Z, y, np.where(np.arange(1150) < 150, 1, 1e-9))
    expected = mean_poisson_deviance(y[150:], alone.fit(Z[:150], y[:150]).predict(Z[150:]))
    close(model.loss_path_.item(), expected, rtol=1e-4)
    tuned = SCSARegressor(loss=Poisson()).fit(X[:150], y[:150])
    close(tuned.predict(X), np.exp(X @ tuned.coef_ + tuned.intercept_))
    assert mean_poisson_deviance(y[150:], tuned.predict(X[150:])) < 1.2


@pytest.mark.parametrize("link", ["log", "identity"])
def test_large_counts_without_an_intercept(link):
    X, _, rng = design(200, 20)
    X, w = abs(X), np.pad([3.0, 1, 2], (0, 17)) * (1 if link == "log" else 100)
    y = rng.poisson(np.exp(X @ w / 2) if link == "log" else X @ w)
    model = SCSARegressor(loss=Poisson(link), alphas=15, fit_intercept=False).fit(X, y)
    close(model.coef_ * (2 if link == "log" else 1), w, atol=0.05 * w.max())


@pytest.mark.parametrize("size", [0, 8, 1e12])
def test_robust_is_near_least_squares_on_the_sound_rows(size):
    X, z, rng = design(120, 60)
    y, sound = rng.normal(z + 5, 0.1), np.arange(120) % 6 > 0
    model = quick(Robust(), alphas=20, eps=1e-3).fit(X, y + size * ~sound)
    assert miss(model) < 0.07
    assert miss(quick(None).fit(X[sound], y[sound])) > 0.01
    close(model.intercept_, 5, atol=0.05)


def test_rows_that_one_feature_explains_are_not_taken_for_outliers():
    X, _, rng = design(100, 5)
    X[:, 0] = np.arange(100) % 5 == 0
    close(quick(Robust()).fit(X, rng.normal(40 * X[:, 0], 0.3)).coef_[0], 40, rtol=0.02)


@pytest.mark.parametrize("unit", [1e-170, 1e170])
def test_a_loss_with_a_scale_follows_the_unit_of_y(unit):
    X, z, rng = design(60, 8)
    y = z + 0.2 * rng.standard_cauchy(60)
    plain, scaled = quick(Robust()).fit(X, y), quick(Robust()).fit(X, unit * y)
    close(scaled.coef_ / unit, plain.coef_, atol=1e-8)
    close(scaled.scale_ / unit, plain.scale_)


def test_clip_levels_may_differ_by_row():
    X, z, rng = design(150, 30)
    high = rng.uniform(-0.5, 1, 150)
    y = np.minimum(rng.normal(z, 0.1), high)
    model = quick(Clipped(high=torch.from_numpy(high)), alphas=15).fit(X, y.astype(np.float32))
    assert miss(model) < 0.1 < 0.4 < miss(quick(None).fit(X, y))


@pytest.mark.parametrize("loss", [Robust(), Poisson()])
def test_sparse_x_several_targets_and_rows_of_weight_zero(loss):
    X, z, rng = design(60, 8)
    X, Y = X * (abs(X) > 0.3), rng.poisson(np.exp(np.c_[z, -z])) * 1.0
    folds = list(KFold(3).split(X))
    expected = quick(loss, cv=folds).fit(X, Y[:, 1]).predict(X)
    folds = [(np.r_[train, 60], np.r_[test, 61]) for train, test in folds]
    padded = sparse.csr_array(np.r_[X, np.full((2, 8), 1e200)]), np.r_[Y, np.full((2, 2), -1e200)]
    model = quick(loss, cv=folds).fit(*padded, np.arange(62) < 60)
    close(model.predict(X)[:, 1], expected, atol=1e-6)


@pytest.mark.parametrize("loss", [Robust(), Poisson(), Poisson("identity"), Clipped(-1, 9)])
@pytest.mark.parametrize("level", [0, 3])
def test_a_constant_y(loss, level):
    X = design(30, 4)[0]
    close(quick(loss).fit(X, np.full(30, level)).predict(X), level, atol=1e-4)


def test_in_a_pipeline_and_a_grid_search():
    X, z, rng = design(90, 6)
    y, losses = rng.poisson(np.exp(z)), [None, Poisson()]
    pipeline = make_pipeline(StandardScaler(), quick(None))
    search = GridSearchCV(pipeline, {"scsaregressor__loss": losses}, cv=2).fit(X, y)
    assert search.best_index_ == 1
    close(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))


def test_attributes_and_predictions_are_those_of_the_last_fit():
    X, z, rng = design(40, 4)
    X, y, model = scale(X), rng.poisson(np.exp(z)), quick(None, alphas=3)
    for loss, names in [
        (Robust(), {"loss_path_", "scale_"}),
        (None, {"mse_path_"}),
        (Poisson(), {"loss_path_"}),
    ]:
        expected = model.set_params(loss=loss).fit(X, y).predict(X)
        assert set(vars(model)) & {"loss_path_", "scale_", "mse_path_"} == names
    close(model.set_params(loss=None).predict(X), expected)


def test_an_estimator_pickled_without_a_loss():
    X, y, _ = design(40, 4)
    model = quick(None).fit(X, y)
    expected = model.predict(X)
    del model.loss, model._fitted_loss
    old = pickle.loads(pickle.dumps(model))
    assert old.get_params()["loss"] is None
    for same in old, clone(old).fit(X, y), old.fit(X, y):
        close(same.predict(X), expected)


class Absolute(Loss):
    def value(self, z, b):
        return (z - b).abs()


class Logarithm(Loss):
    def value(self, z, b):
        return z - b * z.log()


def test_a_loss_that_is_not_smooth_warns():
    X, z, _ = design(20, 4)
    with pytest.warns(ts.ConvergenceWarning, match="the loss is smooth"):
        quick(Absolute(), alphas=[0.01], concavities=[0], max_iter=100).fit(X, z)


@pytest.mark.parametrize(
    ("loss", "error", "message"),
    [
        (Poisson(), ValueError, "y holds -2, but Poisson needs counts"),
        (Clipped(-2, 3), ValueError, "y holds 4, but Clipped needs"),
        (Poisson(background=torch.ones(10)), ValueError, "a setting for each row"),
        (Clipped(high=torch.ones(3)), ValueError, r"high has shape \(3,\)"),
        (Logarithm(), ValueError, "not finite"),
        ("poisson", TypeError, "loss is 'poisson'"),
        (Robust, TypeError, "pass an object"),
    ],
)
def test_bad_input_is_named(loss, error, message):
    with pytest.raises(error, match=message):
        SCSARegressor(loss=loss).fit(np.eye(10), np.arange(10) - 2)
