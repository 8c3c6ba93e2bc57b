"""The first try's products through oneDNN, switched on whichever CPU runs the tests."""

from contextlib import contextmanager, nullcontext
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch

import torch_scsa as ts
from torch_scsa.linear import _onednn
from torch_scsa.linear._maps import MatrixMap
from torch_scsa.problems import make_problem

pytestmark = pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="No oneDNN")


@pytest.fixture(autouse=True)
def products(monkeypatch):
    monkeypatch.setattr(_onednn, "_blas_is_narrow", lambda: True)
    monkeypatch.setattr(_onednn, "linear", spy := mock.Mock(wraps=_onednn.linear))
    return spy


@contextmanager
def rounded_products():
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("medium")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)


@pytest.mark.parametrize("batch", [3, 256, 600])
def test_products_are_those_of_numpy(products, batch):
    generator = torch.Generator().manual_seed(0)
    matrix, x, y = (torch.randn(s, generator=generator) for s in ((30, 70), (70, 600), (600, 30)))
    A, exact = _onednn.through_onednn(MatrixMap(matrix), y), matrix.double().numpy()
    x, y = x.T[:batch], y[:batch]
    np.testing.assert_allclose(A.apply(x), x.numpy() @ exact.T, atol=1e-4)
    np.testing.assert_allclose(A.adjoint(y), y.numpy() @ exact, atol=1e-4)
    assert products.call_count == 2 * (batch // 256)


@pytest.mark.parametrize(
    "context",
    [nullcontext, torch.inference_mode, partial(torch.autocast, "cpu"), rounded_products],
)
def test_exact_data_are_recovered_in_every_mode(products, context):
    A, b, x = make_problem(200, 400, 15, batch=300, noise_std=0)
    with context():
        solution = ts.solve(A, b)
    assert products.called
    assert solution.converged.all()
    assert ts.metrics.snr(solution.x, x).min() > 80


def test_gradients_are_those_of_a_smaller_batch(products):
    A, b, _ = make_problem(200, 400, 15, batch=300, noise_std=0.01)

    def gradient(rows):
        matrix = A.clone().requires_grad_()
        return torch.autograd.grad(ts.solve(matrix, b[:rows]).x[:8].square().sum(), matrix)[0]

    expected = gradient(8)
    assert not products.called
    assert (gradient(300) - expected).norm() < 0.01 * expected.norm()
    assert products.called


def test_it_can_be_switched_off(products, monkeypatch):
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)
    assert ts.solve(*make_problem(200, 400, 15, batch=300, noise_std=0.01)[:2]).converged.all()
    assert not products.called
