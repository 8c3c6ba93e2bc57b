"""A new loss or constraint is one class, which the steps and the implicit gradient then carry."""

import numpy as np
import pytest
import scipy.optimize
import torch

import torch_scsa as ts
from torch_scsa.engine import _input
from torch_scsa.objective._constraint import UNCONSTRAINED, Constraint
from torch_scsa.objective._groups import SINGLES
from torch_scsa.objective._loss import SQUARED, Loss
from torch_scsa.objective._objective import Objective
from torch_scsa.objective._penalty import EXPONENTIAL
from torch_scsa.problems import make_problem

LAM, SIGMA = 0.2, 3.0


class LogCosh(Loss):
    def value(self, z, b):
        return 2 * (z - b).cosh().log().sum(-1, keepdim=True)

    def residual(self, z, b):
        return (b - z).tanh()

    def curvature(self, z, b):
        return (z - b).cosh() ** -2


class UnitBox(Constraint):
    def project(self, v):
        return v.clamp(0, 1)

    def prox(self, v, shrink):
        return self.project(shrink(v))

    def feasible(self, x, direction):
        return direction * (((x > 0) | (direction > 0)) & ((x < 1) | (direction < 0)))

    def tangent(self, x, u):
        return u * ((x > 0) & (x < 1))


@pytest.fixture(params=[(LogCosh(), UNCONSTRAINED), (SQUARED, UnitBox()), (LogCosh(), UnitBox())])
def objective(request, monkeypatch):
    loss, constraint = request.param
    value = Objective(EXPONENTIAL, SINGLES, constraint, loss)
    monkeypatch.setattr(_input, "_objective", lambda *_, **__: value)
    return value


def problem():
    A, b, _ = make_problem(24, 8, 5, batch=1, noise_std=0.3, seed=5, dtype=torch.float64)
    # With entries between 1 and 2, no method rescales A or b, so the box stays where it is.
    return A * 1.2, b * (1.9 / b.abs().max())


def solve(A, b):
    return ts.solve(A, b, method="fit", lam=LAM, sigma_min=SIGMA, tol=1e-13).x


def test_the_papers_method_finds_the_minimum_that_scipy_finds(objective):
    A, b = problem()
    boxed = isinstance(objective.constraint, UnitBox)

    def cost(parts):
        x = torch.tensor(parts[:8] - parts[8:])
        loss = objective.loss.value(A @ x, b[0]).item()
        return loss + LAM * SIGMA * (1 - np.exp(-parts / SIGMA)).sum()

    bounds = [(0, 1 if boxed else None)] * 8 + [(0, 0 if boxed else None)] * 8
    parts = scipy.optimize.minimize(cost, np.zeros(16), bounds=bounds, tol=1e-14).x
    x = solve(A, b)
    np.testing.assert_allclose(x[0], parts[:8] - parts[8:], atol=1e-5)
    assert not boxed or (x == 1).any()
    correlation = objective.loss.residual(x @ A.T, b) @ A
    terms = torch.tensor([[LAM]]).double(), torch.tensor([[SIGMA]]).double()
    assert objective.violation(x, correlation, *terms) < 1e-6
    assert objective.violation(0.9 * x, correlation, *terms) > 1e-3


@pytest.mark.usefixtures("objective")
def test_the_implicit_gradient_agrees_with_differences():
    A, b = problem()
    assert torch.autograd.gradcheck(solve, (A.requires_grad_(), b.requires_grad_()), fast_mode=True)
