"""Layers of fixed depth give their outputs in ONNX Runtime.

An export takes seconds, so each case is shallow and carries several options at once.
"""

import math

import onnxruntime
import pytest
import torch
from torch import nn

import torch_scsa as ts
from torch_scsa import operators as ops
from torch_scsa._base import linalg, onnx
from torch_scsa.linear import _start
from torch_scsa.operators._support import Constant, _decoded
from torch_scsa.problems import make_matrix, make_signals

A = make_matrix(12, 24)
GROUPS = torch.arange(24) // 2


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def assert_exports(layer, draw, tolerance=1e-5):
    """Export on one batch, and compare on others. `draw(count)` gives the first argument."""
    shapes = ({0: torch.export.Dim("batch")},)
    program = torch.onnx.export(layer.eval(), (draw(3),), dynamic_shapes=shapes, verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    awkward = draw(6)
    awkward[0], awkward[1], awkward[2] = 0, 1000 * awkward[1], awkward[2] / 1000
    awkward[3].view(-1)[0] = math.nan
    for batch in (draw(1), awkward):
        (found,) = session.run(None, {session.get_inputs()[0].name: batch.numpy()})
        expected = layer(batch).detach()
        assert expected[-1].any()
        for ours, theirs in zip(expected, torch.from_numpy(found), strict=True):
            bound = tolerance * ours.nan_to_num().abs().max()
            torch.testing.assert_close(theirs, ours, rtol=0, atol=bound, equal_nan=True)


def measured(count):
    return make_signals(count, 24, 2, seed=count).abs() @ A.T


class Predicted(nn.Module):
    """A layer whose settings are computed in the graph."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x):
        lam, weights = x[:, -1].abs() / 10, torch.linspace(0.5, 2, 24)
        return self.layer(x, lam=lam, weights=weights, row_weights=x != x[:, -1:])


@pytest.mark.slow
def test_sparse_linear():
    assert_exports(Predicted(ts.nn.SparseLinear(12, 24, iters=3)), measured)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"lam": 0.1, "nonneg": True, "weights": 1 + GROUPS % 2}])
def test_a_solve_of_fixed_length(settings):
    assert_exports(ts.SCSA(A, iters=3, **settings), measured, 1e-4)


@pytest.mark.slow
def test_a_fixed_length_under_a_loss_and_a_total():
    layer = ts.SCSA(A, iters=3, loss=ts.losses.Robust(), bounds=(0, 9), total=2)
    assert_exports(layer, measured, 1e-3)


@pytest.mark.slow
def test_sparse_conv():
    layer = ts.nn.SparseConv2d(2, 4, kernel_size=4, stride=2, padding=1, iters=2, nonneg=True)
    assert_exports(layer, lambda count: torch.randn(count, 2, 8, 10))


@pytest.mark.slow
def test_scsanet_with_a_trained_matrix_and_groups():
    layer = ts.SCSANet(nn.Parameter(A.clone()), layers=2, groups=GROUPS, nonneg=True)
    assert_exports(layer, measured, 1e-4)


@pytest.mark.slow
def test_scsafit_with_weights_on_rows_and_entries():
    settings = {"weights": torch.rand(24) + 0.5, "row_weights": torch.rand(12), "noise_std": 0.01}
    assert_exports(ts.SCSAFIT(A, stages=2, iters=1, **settings), measured)


@pytest.mark.slow
def test_scsafit_under_operators():
    # A DCT of this length is taken by FFT. That of ONNX Runtime has about five digits.
    sensor = ops.Mask(torch.rand(130) < 0.5) @ ops.Convolution(torch.rand(3), 130) @ ops.DCT(130)
    layer = ts.SCSAFIT(sensor, stages=1, iters=1)
    assert_exports(layer, lambda count: torch.randn(count, *sensor.out_shape), 2e-4)


@pytest.mark.slow
def test_autoencoder():
    layer = ts.nn.SparseAutoencoder(12, 24, k=2, iters=2)
    for count in (64, 65):
        layer(measured(count))
    assert_exports(layer, measured)


@pytest.mark.slow
def test_convnet(monkeypatch):
    # The whole start would be most of the graph.
    monkeypatch.setattr(_start, "_WIDTHS", (math.inf, 2))
    monkeypatch.setattr(_start, "_STEPS", 1)
    mask = ops.Mask(torch.rand(16, 16) < 0.5)
    layer = ts.SCSAConvNet(mask, stages=1, repeats=0)
    shipped = ts.SCSAConvNet(pretrained=True).learned
    for name, value in layer.learned.items():
        value.data = shipped[name].data[: len(value)]
    assert_exports(layer, lambda count: mask(torch.rand(count, 16, 16)), 1e-4)


@pytest.fixture
def for_onnx(monkeypatch):
    """Runs the formulas that stand in for torch's, eagerly."""
    for module in (linalg, onnx):
        monkeypatch.setattr(module, "is_for_onnx", lambda: True)


def with_eigenvalues(values):
    basis = torch.linalg.qr(torch.randn(len(values), len(values), dtype=torch.float64))[0]
    return ((basis * values) @ basis.T).float()


@pytest.mark.parametrize("gap", [0, 1e-5, 1e-3, 0.5, 1])
def test_the_largest_eigenvalue_needs_no_gap(for_onnx, gap):
    matrix = with_eigenvalues(torch.tensor([1.0] + [1 - gap] * 39))
    found = linalg.largest_eigenvalue(torch.stack([3 * matrix, 0 * matrix]))
    torch.testing.assert_close(found, torch.tensor([3.0, 0.0]), rtol=2e-6, atol=0)


def test_the_inverse_converges_at_its_stated_condition(for_onnx):
    gram, ridge = with_eigenvalues(torch.tensor([8.0] + [0.0] * 7)), torch.full((8,), 0.01)
    exact = (gram + ridge.diag()).double().inverse().float()
    # The condition times the rounding is all that any method can promise.
    bound = 808 * torch.finfo().eps * exact.norm()
    assert (linalg.inverse_of(gram, ridge, 808) - exact).norm() < bound


def test_erfinv(for_onnx):
    y = 1 - torch.logspace(-6, 0, 100)
    torch.testing.assert_close(onnx.erfinv(y).erf(), y, rtol=0, atol=2e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_table_is_decoded_exactly(dtype):
    table = Constant([0.0, 1.0, -1.0, math.pi, -1e-30, 3e38])
    bits = table.double_ if dtype == torch.float64 else table.single
    assert torch.equal(_decoded(bits, dtype), bits.view(dtype))
