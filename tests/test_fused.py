import warnings

import pytest
import torch
from torch._dynamo.utils import counters

import torch_scsa as ts
from tests.checks import violation
from torch_scsa.solvers.batch import _fuse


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
