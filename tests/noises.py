"""Problems under each loss, and each loss written out again in SciPy's terms."""

import numpy as np
import scipy.special
import scipy.stats
import torch

from torch_scsa import losses


class Huber(losses.Loss):
    """A user's loss with nothing but its value."""

    has_scale = True

    def value(self, z, b):
        return 2 * 1.5**2 * (1 + ((z - b) / 1.5).square()).sqrt()


class Waiting(losses.Loss):
    """Exponential times with the mean exp(z). Its value can be negative."""

    needs = "times above 0"

    def value(self, z, b):
        return 2 * (z + b * (-z).exp())

    def allows(self, b):
        return b > 0


def matrix(rng, n, m, correlation=0.0):
    A = rng.normal(size=(n, m))
    for j in range(1, m):
        A[:, j] = correlation * A[:, j - 1] + (1 - correlation**2) ** 0.5 * A[:, j]
    return A / np.linalg.norm(A, axis=0)


def spikes(rng, batch, m, k, signs=(-1, 1)):
    x = np.zeros((batch, m))
    for row in x:
        row[rng.choice(m, k, replace=False)] = rng.choice(signs, k) * (1 + rng.random(k))
    return x


def corrupt(name, z, rng):
    """The loss, b, and the factor on A that suits it, for a z whose root mean square is 1."""
    noisy = z + 0.02 * rng.normal(size=z.shape)
    if name in ("robust", "huber"):
        gross = 10 * rng.normal(size=z.shape) * (rng.random(z.shape) < 0.1)
        return losses.Robust() if name == "robust" else Huber(), noisy + gross, 1
    if name == "clipped":
        return losses.Clipped(-1.0, 0.8), noisy.clip(-1.0, 0.8), 1
    if name == "log":
        return losses.Poisson(), rng.poisson(np.exp(1.3 * z)), 1.3
    if name == "log with background":
        return losses.Poisson(background=0.5), rng.poisson(np.exp(1.5 * z) + 0.5), 1.5
    if name == "identity":
        return losses.Poisson("identity", 200), rng.poisson((40 * z + 200).clip(0)), 40
    if name == "logistic":
        return losses.Logistic(), rng.random(z.shape) < scipy.special.expit(3 * z), 3
    return Waiting(), rng.exponential(np.exp(1.5 * z)), 1.5


# The SNR that each should reach with 200 rows and a few large entries.
FLOORS = {
    "robust": 42,
    "huber": 38,
    "clipped": 42,
    "log": 16,
    "log with background": 15,
    "identity": 20,
    "logistic": 8,
    "waiting": 14,
}


def problem(name, n=200, m=300, k=4, batch=8, seed=0, correlation=0.0, x=None, dtype=torch.float64):
    """A, b, x and the loss."""
    rng = np.random.default_rng(seed)
    A, x = matrix(rng, n, m, correlation), spikes(rng, batch, m, k) if x is None else x
    A = A / (x @ A.T).std()
    loss, b, gain = corrupt(name, x @ A.T, rng)
    return *(torch.tensor(v, dtype=dtype) for v in (gain * A, b, x)), loss


def deviance(name, z, b, scale=1.0, w=1.0):
    """The data term of one sample, up to a constant."""
    u = w * (z - b) / scale
    if name == "robust":
        return scale**2 * 2.385**2 * np.log1p((abs(u) / 2.385) ** 2).sum()
    if name == "huber":
        return scale**2 * 4.5 * np.sqrt(1 + (u / 1.5) ** 2).sum()
    if name == "clipped":
        normal = scipy.stats.norm
        log = np.select([b >= 0.8, b <= -1.0], [normal.logcdf(u), normal.logsf(u)], -(u**2) / 2)
        return -2 * scale**2 * log.sum()
    if name == "logistic":
        log = scipy.stats.bernoulli.logpmf(b, scipy.special.expit(z))
    elif name == "waiting":
        log = scipy.stats.expon.logpdf(b, scale=np.exp(z))
    else:
        mean = z + 200 if name == "identity" else np.exp(z) + 0.5 * (name != "log")
        log = scipy.stats.poisson.logpmf(b, mean)
    return -2 * (w**2 * log).sum()


def slope(function, x, step=1e-6):
    """The gradient by central differences."""
    return np.array([function(x + h) - function(x - h) for h in step * np.eye(len(x))]) / (2 * step)


def violation(name, A, b, solution, i, unit_columns=True, w=None):
    """The largest entry of sample i's smallest subgradient, over its λ."""
    A, b, x = A.numpy(), b[i].numpy(), solution.x[i].numpy()
    w = np.ones(len(b)) if w is None else w.numpy()
    lam, sigma, scale = (float(v[i]) for v in (solution.lam, solution.sigma, solution.noise_std))
    norms = np.linalg.norm(w[:, None] * A, axis=0) if unit_columns else 1
    gradient = A.T @ slope(lambda z: deviance(name, z, b, scale, w), A @ x) / norms
    inside = abs(gradient + lam * np.exp(-abs(x) * norms / sigma) * np.sign(x))
    return np.where(x != 0, inside, abs(gradient) - lam).max() / lam
