"""Solves beside `torch.compile` and `torch.export`, whose flags belong to the whole process."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torch_scsa as ts


def plain_work():
    A, b, _ = ts.problems.make_problem(20, 40, 2, noise_std=0.01)
    v = torch.linspace(-3, 3, 7)
    _, slope = torch.func.jvp(lambda v: ts.scsa_threshold(v, 1, 2), (v,), (torch.ones(7),))
    return ts.solve(A, b).x, ts.SCSANet(A, layers=2)(b), slope


def test_another_threads_compilation_changes_nothing():
    results = []

    def backend(graph, inputs):
        with ThreadPoolExecutor(1) as pool:
            results.append(pool.submit(plain_work).result())
        return graph

    torch.compile(lambda t: t + 1, backend=backend)(torch.ones(1))
    torch.testing.assert_close(results, [plain_work()])


@pytest.mark.parametrize("strict", [False, True])
def test_exporting_a_solve_is_refused_with_the_remedy(strict):
    A, b, _ = ts.problems.make_problem(20, 40, 2, noise_std=0.01)
    layer = ts.SCSA(A)
    with pytest.raises(RuntimeError, match="pass iters=, or use a layer of fixed depth"):
        torch.export.export(layer, (b,), strict=strict)
    assert layer.solve(b).converged.all()
