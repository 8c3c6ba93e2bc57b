"""TF32 without a GPU: the factors of every product are rounded as torch's settings would allow."""

import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest
import torch
from torch.nn.functional import conv1d
from torch.utils._python_dispatch import TorchDispatchMode

import torch_scsa as ts
from torch_scsa import operators as ops
from torch_scsa._base import precision

aten, backends = torch.ops.aten, torch.backends
PRODUCTS = (aten.mm, aten.bmm, aten.addmm, aten.baddbmm, aten.matmul, aten.linear)
CONVOLUTIONS = (aten.convolution, aten.convolution_backward)
# The settings that came with torch 2.9.
NEWER = hasattr(backends, "fp32_precision")


def ten_bits(value):
    if not isinstance(value, torch.Tensor) or value.dtype != torch.float32:
        return value
    return ((value.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def allows_tf32(holder, older):
    """What a kernel would find. Newer ones read their key, and the older flag may refuse."""
    return holder().fp32_precision == "tf32" if NEWER else older.allow_tf32


cublas_rounds = partial(allows_tf32, lambda: backends.cuda.matmul, backends.cuda.matmul)
cudnn_rounds = partial(allows_tf32, lambda: backends.cudnn.conv, backends.cudnn)


class TF32(TorchDispatchMode):
    def __init__(self, always=False):
        super().__init__()
        self.always = always

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        op = function.overloadpacket
        if (op in PRODUCTS and (self.always or cublas_rounds())) or (
            op in CONVOLUTIONS and cudnn_rounds()
        ):
            args = map(ten_bits, args)
        return function(*args, **(kwargs or {}))


def settings():
    """Everything that a caller can read, with None where torch refuses."""
    getters = [torch.get_float32_matmul_precision, lambda: backends.cudnn.allow_tf32]
    if NEWER:
        holders = [backends, backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn]
        holders += [backends.mkldnn.matmul, backends.mkldnn.conv]
        getters += [partial(getattr, holder, "fp32_precision") for holder in holders]

    def read(getter):
        try:
            return getter()
        except RuntimeError:
            return None

    return [read(getter) for getter in getters]


@pytest.fixture(autouse=True)
def _as_on_cuda_and_defaults_afterwards(monkeypatch):
    monkeypatch.setattr(precision, "_uses_cuda", lambda: True)
    yield
    torch.set_float32_matmul_precision("highest")
    backends.cudnn.allow_tf32 = True
    if NEWER:
        mkldnn = backends.mkldnn
        for holder in (backends, backends.cudnn, backends.cuda.matmul, mkldnn.matmul, mkldnn.conv):
            holder.fp32_precision = "none"


def solve_and_differentiate(A, b, **keywords):
    b = b.clone().requires_grad_()
    solution = ts.solve(A, b, **keywords)
    solution.x.square().sum().backward()
    return solution, b.grad


def check_as_in_float32(A, b, **keywords):
    exact, exact_grad = solve_and_differentiate(A, b, **keywords)
    torch.set_float32_matmul_precision("high")
    with TF32():
        solution, grad = solve_and_differentiate(A, b, **keywords)
    assert solution.converged.all()
    assert solution.n_iter.sum() <= 1.1 * exact.n_iter.sum()
    assert ts.metrics.snr(solution.x, exact.x).min() > 80
    # The last product of the backward pass is torch's own, and rounds as any layer's does.
    assert ts.metrics.snr(grad, exact_grad).min() > 60


@pytest.mark.parametrize("method", ["auto", "fit"])
@pytest.mark.parametrize("noise_std", [0.003, 0])
def test_a_matrix_converges_as_in_float32(method, noise_std):
    A, b, _ = ts.problems.make_problem(250, 500, 40, batch=4, noise_std=noise_std)
    check_as_in_float32(A, b, method=method)


@pytest.mark.parametrize("fused", [False, True])
def test_a_real_device_converges_under_tf32(device, fused):
    if device.type == "cpu" and fused:
        pytest.skip("test_fused.py compiles for the CPU")
    A, b, x = (t.to(device) for t in ts.problems.make_problem(256, 512, 40, batch=64))
    torch.set_float32_matmul_precision("high")
    solution = ts.solve(A, b, fused=fused)
    assert solution.converged.all()
    # TF32 would leave about 70 dB.
    assert ts.metrics.snr(solution.x, x).min() > 85


def test_a_users_convolution_converges_as_in_float32():
    kernel = ts.problems.make_matrix(33, 1).T[None]
    A = ops.FromFunction(lambda x: conv1d(x[:, None], kernel, stride=2, padding=16)[:, 0], 200)
    b = A(ts.problems.make_signals(2, 200, 5))
    check_as_in_float32(A, b, method="fit", lam=0.01)


CHOICES = {
    "default": lambda: None,
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "cublas": lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
    "no cudnn": lambda: setattr(backends.cudnn, "allow_tf32", False),
    "newer, all": lambda: setattr(backends, "fp32_precision", "tf32"),
    "newer, matmul": lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"),
    "newer, conv": lambda: setattr(backends.cudnn.conv, "fp32_precision", "ieee"),
    "newer, rnn": lambda: setattr(backends.cudnn.rnn, "fp32_precision", "tf32"),
    "newer, cuda": lambda: setattr(backends.cudnn, "fp32_precision", "tf32"),
    "newer, onednn": lambda: setattr(backends.mkldnn.conv, "fp32_precision", "bf16"),
}


def watched(A, watch):
    """A as an operator that calls `watch` whenever a solve applies it."""
    watching = []

    def apply(x):
        for function in watching:
            function()
        return x @ A.T

    operator = ops.FromFunction(apply, A.shape[1], adjoint=lambda y: y @ A)
    watching.append(watch)
    return operator


@pytest.mark.parametrize("choice", [c for c in CHOICES if NEWER or "newer" not in c])
def test_the_callers_settings_come_back_even_after_an_error(choice):
    A, b, _ = ts.problems.make_problem(20, 40, 2)
    CHOICES[choice]()
    before, inside = settings(), []
    ts.solve(watched(A, lambda: inside.append([settings()[0], cublas_rounds(), cudnn_rounds()])), b)
    assert inside[-1] == ["highest", False, False]
    assert settings() == before
    with pytest.raises(ZeroDivisionError):
        ts.solve(watched(A, lambda: 1 / 0), b)
    assert settings() == before


@pytest.mark.skipif(not NEWER or not hasattr(os, "fork"), reason="needs the newer keys, and fork")
def test_later_settings_act_as_in_a_process_that_never_solved():
    command = [sys.executable, "-m", "tests.afterwards"]
    report = json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1]))
    assert len(report) > len(CHOICES)
    for choices, (untouched, *used) in report.items():
        assert used == [untouched] * 2, choices


def test_cudnn_is_left_alone_without_cuda(monkeypatch):
    monkeypatch.setattr(precision, "_uses_cuda", lambda: False)
    A, b, _ = ts.problems.make_problem(20, 40, 2)
    inside = []
    ts.solve(watched(A, lambda: inside.append(settings())), b)
    assert inside[-1] == settings()


def test_the_first_thread_to_finish_leaves_the_other_its_precision():
    A, b, _ = ts.problems.make_problem(20, 40, 2)
    torch.set_float32_matmul_precision("high")
    before, seen = settings(), []
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        first_in.set()
        assert second_in.wait(60)

    def second():
        second_in.set()
        assert first_out.wait(60)
        seen.append(torch.get_float32_matmul_precision())

    one, two = watched(A, first), watched(A, second)
    with ThreadPoolExecutor(2) as pool:
        early = pool.submit(ts.solve, one, b)
        assert first_in.wait(60)
        late = pool.submit(ts.solve, two, b)
        early.result()
        first_out.set()
        late.result()
    assert set(seen) == {"highest"}
    assert settings() == before


def test_a_solve_that_ends_while_another_thread_compiles_harms_neither():
    A, b, _ = ts.problems.make_problem(20, 40, 2)
    torch.set_float32_matmul_precision("high")
    before, solving, compiling = settings(), threading.Event(), threading.Event()
    operator = watched(A, lambda: (solving.set(), compiling.wait(60)))

    def backend(graph, inputs):
        compiling.set()
        # Time enough for the solve to put the settings back, if nothing held it.
        threading.Event().wait(1)
        return graph

    with ThreadPoolExecutor(1) as pool:
        solution = pool.submit(ts.solve, operator, b)
        assert solving.wait(60)
        torch.compile(lambda t: t + 1, backend=backend)(b)
        assert solution.result().converged.all()
    assert settings() == before


@pytest.mark.parametrize("method", ["auto", "fit"])
def test_rounding_that_no_setting_stops_ends_the_solve_early(method):
    A, b, x = ts.problems.make_problem(100, 200, 15, batch=2)
    with TF32(always=True), pytest.warns(ts.ConvergenceWarning, match="accurate to only .e-04"):
        solution = ts.solve(A, b, method=method)
    assert (solution.status == ts.Status.BREAKDOWN).all()
    # A quarter of the default budget. From zero, "fit" takes a thousand steps in any precision.
    assert solution.n_iter.max() < 5000
    assert ts.metrics.snr(solution.x, x).min() > 40


def test_an_operator_that_rounds_is_named_only_where_it_matters():
    A, b, x = ts.problems.make_problem(100, 200, 15, batch=2)
    rounding = ops.FromFunction(lambda x: ten_bits(x) @ A.T, 200, adjoint=lambda y: ten_bits(y) @ A)
    with pytest.warns(ts.ConvergenceWarning, match="inside the operator for TF32"):
        solution = ts.solve(rounding, b, method="fit")
    assert solution.n_iter.max() < 2000
    assert ts.metrics.snr(solution.x, x).min() > 40
    assert ts.solve(rounding, b, method="fit", lam=0.2).converged.all()
    with pytest.warns(ts.ConvergenceWarning, match=r"See Solution.status.$"):
        ts.solve(A, b, method="fit", max_iter=2)
