"""Other libraries' solvers, each with the settings worth trying on a problem."""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pylops
import torch
from skglm import MCPRegression
from sklearn.linear_model import Lasso, orthogonal_mp_gram

from benchmarks.gpu import batched_omp

# SPAMS brings an old OpenBLAS, which takes a newer CPU for one without AVX and is then three times
# slower. It reads this when it is loaded.
if core := {"AVX512": "SkylakeX", "AVX2": "Haswell"}.get(torch.backends.cpu.get_cpu_capability()):
    os.environ.setdefault("OPENBLAS_CORETYPE", core)
import spams

# Takes A `(n, m)` and b `(B, n)`, and returns x `(B, m)`. All set-up happens inside.
Solver = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Peer(NamedTuple):
    """Candidate settings, and how many signals to time if it solves them one by one."""

    settings: dict[str, Solver]
    signals: int | None = None


def spams_omp(A: np.ndarray, b: np.ndarray, residual: float, threads: int) -> np.ndarray:
    D, X = np.asfortranarray(A), np.asfortranarray(b.T)
    return spams.omp(X, D, L=len(A) * 3 // 4, eps=residual, numThreads=threads).toarray().T


def spams_lasso(A: np.ndarray, b: np.ndarray, level: float, threads: int) -> np.ndarray:
    D, X = np.asfortranarray(A), np.asfortranarray(b.T)
    return spams.lasso(X, D, lambda1=level, mode=2, numThreads=threads).toarray().T


def skglm_mcp(A: np.ndarray, b: np.ndarray, level: float, path: int) -> np.ndarray:
    # skglm's γ is meant for columns of norm √n.
    root = math.sqrt(len(A))
    design, x = np.asfortranarray(A * root), []
    for row in b:
        model = MCPRegression(gamma=3, fit_intercept=False, warm_start=True, tol=1e-5)
        for step in np.geomspace(np.abs(row @ A).max(), level, path + 1)[1:]:
            model.alpha = step / root
            model.fit(design, row)
        x.append(model.coef_ * root)
    return np.array(x)


def sklearn_lasso(A: np.ndarray, b: np.ndarray, level: float, gram: bool) -> np.ndarray:
    model = Lasso(level / len(A), fit_intercept=False, precompute=gram, max_iter=5000)
    return model.fit(A, b.T).coef_


def sklearn_omp(A: np.ndarray, b: np.ndarray, residual: float) -> np.ndarray:
    return orthogonal_mp_gram(A.T @ A, A.T @ b.T, tol=residual, norms_squared=(b * b).sum(1)).T


def torch_omp(A: np.ndarray, b: np.ndarray, count: int) -> np.ndarray:
    return batched_omp(torch.from_numpy(A), torch.from_numpy(b), count).numpy()


def pylops_fista(A: np.ndarray, b: np.ndarray, level: float, steps: int) -> np.ndarray:
    """All signals as one problem, so that PyLops multiplies matrices."""
    operator = pylops.MatrixMult(A, otherdims=(len(b),), dtype=A.dtype)
    step = 1 / np.linalg.eigvalsh(A @ A.T)[-1]
    x = pylops.fista(operator, b.T.ravel(), niter=steps, eps=2 * level, alpha=step, tol=0)[0]
    return x.reshape(-1, len(b)).T


def peers(n: int, s: int, noise_std: float, threads: int) -> dict[str, Peer]:
    """Every peer. OMP gets to know s: for the residual to expect, or for its number of steps."""
    residuals = {f"‖r‖²={f}·(n−s)σ²": f * (n - s) * noise_std**2 for f in (0.9, 1.0, 1.15)}
    levels = {f"level={f}σ": f * noise_std for f in (0.5, 1.0)}
    mcp = {
        f"level={f}σ, {path} fits": partial(skglm_mcp, level=f * noise_std, path=path)
        for f in (2.5, 3.2)
        for path in (1, 4, 12)
    }
    lasso = {
        f"{name}, gram={gram}": partial(sklearn_lasso, level=level, gram=gram)
        for name, level in levels.items()
        for gram in (False, True)
    }
    fista = {
        f"level=1σ, {steps} steps": partial(pylops_fista, level=noise_std, steps=steps)
        for steps in (100, 200, 400)
    }
    return {
        "SPAMS OMP": Peer(
            {k: partial(spams_omp, residual=r, threads=threads) for k, r in residuals.items()}
        ),
        "batched-omp": Peer(
            {f"{k} steps": partial(torch_omp, count=k) for k in (s * 9 // 10, s, s * 11 // 10)}, 256
        ),
        "skglm MCP": Peer(mcp, 32),
        "SPAMS Lasso": Peer(
            {k: partial(spams_lasso, level=v, threads=threads) for k, v in levels.items()}, 128
        ),
        "scikit-learn OMP": Peer(
            {k: partial(sklearn_omp, residual=r) for k, r in residuals.items()}, 64
        ),
        "scikit-learn Lasso": Peer(lasso, 64),
        "PyLops FISTA": Peer(fista, 128),
    }
