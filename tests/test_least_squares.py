"""Least squares on a support, from any start."""

import pytest
import torch

from torch_scsa.engine._driver import solve_with
from torch_scsa.engine._input import Settings
from torch_scsa.engine._problem import Method, Outcome, status_of
from torch_scsa.methods._least_squares import least_squares_on
from torch_scsa.problems import make_problem


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_it_drops_the_start_outside_the_support_and_counts_on(dtype):
    A, b, x = make_problem(30, 60, 5, batch=3, noise_std=0.1, dtype=dtype)
    support = x != 0
    support[2] = False

    def run(problem):
        end = least_squares_on(problem, support, problem.start() + 1, problem.full(100, torch.long))
        return Outcome(end.x, status_of(end.done), end.n_iter, problem.full(0), problem.full(1))

    method = Method("test", run, 200, lambda *_: "", unit_columns=True, differentiable=False)
    found = solve_with(method, A, b, Settings())
    assert not found.x[~support].any()
    assert (found.n_iter > 100).all()
    for k in range(2):
        torch.testing.assert_close(found.x[k, support[k]], A[:, support[k]].pinverse() @ b[k])
