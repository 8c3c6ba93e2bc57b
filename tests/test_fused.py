import functools
import itertools
import warnings

import pytest
import torch
from torch._dynamo.utils import counters

import torch_scsa as ts
from tests.checks import violation
from torch_scsa.engine import _fuse
from torch_scsa.kernels import _dispatch


@pytest.fixture(autouse=True)
def _without_numba(monkeypatch):
    monkeypatch.setattr(_dispatch, "_kernels", lambda: None)


def problem(batch, seed=0):
    return ts.problems.make_problem(
        60, 120, 14, batch=batch, noise_std=0.01, seed=seed, dtype=torch.float64
    )


@pytest.mark.parametrize("method", ["auto", "fit"])
@pytest.mark.filterwarnings("error:fused=True")
def test_equals_eager_and_compiles_once_for_all_batch_sizes(method):
    torch.compiler.reset()
    graphs = [counters["stats"]["unique_graphs"]]
    for batch in (40, 60, 2, 1):
        A, b, _ = problem(batch, seed=batch)
        eager = ts.solve(A, b, method=method, noise_std=0.01)
        fused = ts.solve(A, b, method=method, noise_std=0.01, fused=True)
        torch.testing.assert_close(fused.x, eager.x)
        assert torch.equal(fused.n_iter, eager.n_iter)
        assert method == "fit" or violation(A, b, fused).max() < 0.05
        graphs.append(counters["stats"]["unique_graphs"])
    assert graphs[0] < graphs[1] == graphs[-1]


@pytest.mark.filterwarnings("error:fused=True")
def test_the_first_try_compiles_once_for_all_batch_sizes():
    torch.compiler.reset()
    graphs = [counters["stats"]["unique_graphs"]]
    for batch in (40, 60, 2, 1):
        A, b, _ = ts.problems.make_problem(200, 300, 8, batch=batch, noise_std=0.01, seed=batch)
        eager, fused = (ts.solve(A, b, fused=fused) for fused in (False, True))
        assert ts.metrics.snr(fused.x, eager.x).min() > 55
        assert violation(A, b, fused).max() < 0.04
        graphs.append(counters["stats"]["unique_graphs"])
    assert graphs[0] + 1 == graphs[1] == graphs[-1]


@pytest.fixture
def _traced_only(monkeypatch):
    """Tracing, with its guards and limits, and no slow generation of code."""
    compile_ = torch.compile
    monkeypatch.setattr(torch, "compile", lambda f, options: compile_(f, backend="eager"))
    monkeypatch.setattr(_fuse, "_compiled", functools.cache(_fuse._compiled.__wrapped__))


@pytest.mark.usefixtures("_traced_only")
@pytest.mark.filterwarnings("error:fused=True")
def test_a_dozen_shapes_and_dtypes_stay_compiled():
    dtypes, weighted = (torch.float32, torch.float64), (False, True)
    for n, dtype, weighs in itertools.product((10, 13, 17), dtypes, weighted):
        A, b, _ = ts.problems.make_problem(n, 2 * n + 1, 2, batch=3, dtype=dtype)
        weights = torch.ones(2 * n + 1) if weighs else None
        A = A.expand(3, -1, -1) if n == 17 else A
        ts.solve(A, b, method="fit", lam=0.1, sigma_min=torch.inf, weights=weights, fused=True)


@pytest.mark.usefixtures("_traced_only")
def test_reaching_torchs_limit_all_the_same_is_reported():
    first, second = (ts.problems.make_problem(n, 2 * n, 2, batch=3)[:2] for n in (10, 13))
    settings = {"method": "fit", "lam": 0.1, "sigma_min": torch.inf}
    with torch._dynamo.config.patch(cache_size_limit=1):
        ts.solve(*first, **settings, fused=True)
        with pytest.warns(RuntimeWarning, match="recompilation limit"):
            x = ts.solve(*second, **settings, fused=True).x
    torch.testing.assert_close(x, ts.solve(*second, **settings).x)


def test_without_a_compiler_it_warns_once_and_runs_eagerly(monkeypatch, tmp_path):
    monkeypatch.setattr(_fuse, "_unavailable", False)
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    torch.compiler.reset()
    A, b, _ = ts.problems.make_problem(63, 97, 3, batch=4, noise_std=0.01, dtype=torch.float64)
    with (
        torch._inductor.config.patch({"cpp.cxx": ("no-such-compiler",)}),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        results = [ts.solve(A, b, fused=True).x for _ in range(2)]
    assert sum("runs eagerly" in str(w.message) for w in caught) == 1
    torch.testing.assert_close(results, [ts.solve(A, b).x] * 2)
