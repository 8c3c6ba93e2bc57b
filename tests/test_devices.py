"""What an accelerator needs, shown without one, and the real thing where one is present.

The `meta` device holds no values, so code that runs there reads none on the host.
"""

import copy
import json
import math
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

import torch_scsa as ts
from tests.declared import RAISES_IF_DETERMINISTIC, has_kernel
from tests.device_cases import CASES, check, on_the_cpu
from torch_scsa import operators as ops
from torch_scsa._base import linalg
from torch_scsa._base.rows import median
from torch_scsa.engine._loop import Runner
from torch_scsa.methods.auto import _matrix
from torch_scsa.problems import make_matrix, make_signals, measure

N, M = 32, 64
REAL, COMPLEX = torch.float32, torch.complex64
SENSING = {
    "dense": lambda: make_matrix(N, M),
    "parameter": lambda: nn.Parameter(make_matrix(N, M)),
    "complex": lambda: make_matrix(N, M, dtype=COMPLEX),
    "per sample": lambda: torch.stack([make_matrix(N, M, seed=k) for k in range(3)]),
    "orthogonal rows": lambda: ops.Mask(some_rows(), M) @ ops.DCT(M),
    "other operator": lambda: ops.Dense(make_matrix(N, M)) @ ops.DCT(M),
}
UNROLLED = {
    "SCSAFIT": lambda A: ts.SCSAFIT(A, noise_std=0.01, stages=2, iters=1, learn=("lam", "step")),
    "SCSANet": lambda A: ts.SCSANet(A, layers=2),
}


def some_rows():
    return torch.randperm(M, generator=torch.Generator().manual_seed(0))[:N]


def problem(kind):
    A = SENSING[kind]()
    x = make_signals(3, M, 3, dtype=COMPLEX if kind == "complex" else REAL)
    matrix = A.detach() if isinstance(A, Tensor) else A(torch.eye(M)).T
    return A, measure(matrix, x, noise_std=0.01), x


def tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def moved(tree, device):
    def move(leaf):
        if isinstance(leaf, nn.Module):
            return copy.deepcopy(leaf).to(device)
        return leaf.to(device) if isinstance(leaf, Tensor) else leaf

    return tree_map(move, tree)


class Made(TorchDispatchMode):
    """Which kernels gave results on each device and of each dtype, in backward passes too."""

    def __init__(self):
        super().__init__()
        self.devices, self.dtypes = {}, {}

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for tensor in tensors(result):
            self.devices.setdefault(tensor.device.type, set()).add(function)
            self.dtypes.setdefault(tensor.dtype, set()).add(function)
        return result


class HostReads(TorchFunctionMode):
    """Counts the calls that make the host wait for the device."""

    VALUES = ("__bool__", "__int__", "__float__", "__index__", "item", "tolist", "numpy", "cpu")
    KERNELS = ("equal", "allclose", "nonzero", "masked_select", "unique")

    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = function.__name__
        indexed = name in ("__getitem__", "__setitem__")
        by_mask = indexed and any(t.dtype == torch.bool for t in tensors(args[1]))
        if by_mask or name in self.VALUES + self.KERNELS:
            self.calls[name] += 1
        return function(*args, **(kwargs or {}))


@pytest.fixture
def steps(monkeypatch):
    """Every call of a step function, with its arguments."""
    calls, call = [], Runner.call

    def record(runner, function, *arguments):
        if function.__name__.endswith("_step"):
            calls.append((function, arguments))
        return call(runner, function, *arguments)

    monkeypatch.setattr(Runner, "call", record)
    return calls


@pytest.mark.parametrize("kind", SENSING)
@pytest.mark.parametrize("layer", UNROLLED)
def test_fixed_depth_layers_train_on_meta(layer, kind):
    A, b, x = problem(kind)
    net, b = UNROLLED[layer](A).to("meta"), b.to("meta")
    with Made() as made:
        estimate = net(b)
        estimate.abs().sum().backward()
    assert made.devices.keys() == {"meta"}
    assert (estimate.shape, estimate.dtype) == (x.shape, x.dtype)
    assert {p.grad.device.type for p in net.parameters()} == {"meta"}


@pytest.mark.parametrize("kind", ["dense", "complex", "per sample", "orthogonal rows"])
def test_each_step_function_runs_on_meta(kind, steps, monkeypatch):
    A, b, _ = problem(kind)
    # So small a problem would go to the search, whose moves depend on the support's size.
    monkeypatch.setattr(_matrix, "ENOUGH", 1)
    monkeypatch.setattr(_matrix, "_COHERENT", 1)
    ts.solve(A, b, tol=1e-4)
    ts.solve(A, b, method="fit", lam=0.05)
    # The first and the last call of each: "fit" changes its threshold on the way.
    first, last = dict(reversed(steps)), dict(steps)
    names = {step.__name__ for step in first}
    assert names >= {"fista_step", "passing_step", "splitting_step", "monotone_step"}
    for step, arguments in [*first.items(), *last.items()]:
        on_meta = moved(arguments, "meta")
        with Made() as made:
            state = step(*on_meta)
        assert made.devices.keys() == {"meta"}, step
        before, after = ([(t.shape, t.dtype) for t in tensors(s)] for s in (on_meta[-1], state))
        assert after == before, step


@pytest.mark.parametrize(("method", "most"), [("fit", 0.25), ("auto", 1)])
def test_host_reads_per_iteration(method, most, steps):
    for batch in (8, 64):
        A, b, _ = ts.problems.make_problem(100, 200, 40, batch=batch, noise_std=0.01)
        layer = ts.SCSA(A, method=method, noise_std=0.01)
        layer(b[:1])
        steps.clear()
        with HostReads() as reads:
            layer(b)
        assert 0 < reads.calls.total() < most * len(steps), reads.calls


@pytest.mark.parametrize("kind", SENSING)
@pytest.mark.parametrize("layer", ["auto", "fit", "it", *UNROLLED])
def test_single_precision_never_needs_double(layer, kind):
    A, b, x = problem(kind)
    b.requires_grad_()
    # A large λ keeps the paper's methods short.
    settings = {} if layer == "auto" else {"lam": 0.5}
    with Made() as made:
        net = UNROLLED[layer](A) if layer in UNROLLED else ts.SCSA(A, method=layer, **settings)
        net(b).abs().sum().backward()
    assert x.dtype in made.dtypes
    assert {d: made.dtypes[d] for d in made.dtypes.keys() & {torch.float64, torch.complex128}} == {}


@pytest.mark.parametrize("kind", SENSING)
@pytest.mark.parametrize("method", ["auto", "fit", "it"])
def test_solves_recover_on_every_device(method, kind, device):
    A, b, x = moved(problem(kind), device)
    solution = ts.solve(A, b.requires_grad_(), method=method, noise_std=0.01)
    solution.x.abs().sum().backward()
    assert {t.device.type for t in vars(solution).values()} == {device.type}
    assert ts.metrics.nmse(solution.x, x) < -20
    assert b.grad.isfinite().all()


@pytest.mark.parametrize("kind", SENSING)
@pytest.mark.parametrize("layer", UNROLLED)
def test_layers_agree_with_double_precision_on_every_device(layer, kind, device):
    A, b, _ = problem(kind)
    net = UNROLLED[layer](A)
    expected = copy.deepcopy(net).double()(b.to(torch.promote_types(b.dtype, torch.float64)))
    estimate = net.to(device)(b.to(device))
    estimate.abs().sum().backward()
    torch.testing.assert_close(estimate.cpu(), expected.to(b.dtype), atol=1e-3, rtol=1e-3)
    assert all(p.grad.isfinite().all() for p in net.parameters())


@pytest.fixture(scope="session")
def lazy():
    """A second device that holds real values. It has no autocast, and refuses a CPU's tensors."""
    pytest.importorskip("torch._lazy.ts_backend").init()
    return torch.device("lazy")


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", SENSING)
@pytest.mark.parametrize("layer", UNROLLED)
def test_layers_train_on_the_lazy_device_as_on_the_cpu(layer, kind, weighted, lazy):
    def outputs(net, b, settings):
        x = net(b.requires_grad_(), **settings)
        # Autograd made its threads before this device existed.
        with torch.autograd.set_multithreading_enabled(False):
            x.abs().square().sum().backward()
        return [x, b.grad, *(p.grad for p in net.parameters())]

    A, b, _ = problem(kind)
    weights = torch.linspace(0.5, 2, 3 * N).view(3, N)
    inputs = UNROLLED[layer](A), b, {"row_weights": weights} if weighted else {}
    found = outputs(*moved(inputs, lazy))
    assert {t.device.type for t in found} == {"lazy"}
    for value, expected in zip(found, outputs(*inputs), strict=True):
        assert (value.cpu() - expected).norm() <= 1e-3 * expected.norm()


@contextmanager
def deterministic():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("name", CASES)
def test_every_case_runs_on_every_device_whatever_the_default(name, device):
    # A tensor that is made without naming a device has no values there, and spoils the result.
    check(name, device, torch.device("meta"), deterministic())
    if device.type != "cpu":
        check(name, device)
        check(name, device, device)


def test_a_simulated_gpu_runs_every_case_with_ops_that_real_ones_declare_and_can_repeat():
    registration = torch.utils.backend_registration
    if not hasattr(registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch cannot register a device from Python")
    if torch.accelerator.is_available():
        pytest.skip("torch takes one kind of accelerator, and a real one is here")
    command = [sys.executable, "-m", "tests.simulated"]
    report = json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1]))
    assert report.keys() == CASES.keys()
    assert {name: found["errors"] for name, found in report.items() if found["errors"]} == {}
    assert all(found["ops"] for found in report.values())
    missing = [
        (name, op, backend)
        for name, found in report.items()
        for op in found["ops"]
        for backend in ("CUDA", "MPS")
        if not has_kernel(op, backend)
    ]
    assert missing == []
    used = {op for found in report.values() for op in found["ops"]}
    assert list(filter(RAISES_IF_DETERMINISTIC.match, used)) == []
    # These repeat only under `use_deterministic_algorithms`, as the manual says.
    unordered = {file for found in report.values() for file in found["unordered"]}
    assert unordered == {"objective/_groups.py", "steps/_prior.py"}


def test_the_declarations_tell_backends_apart():
    assert all(
        has_kernel(op, backend) for op in ("mm", "add.Tensor") for backend in ("CUDA", "MPS")
    )
    assert not has_kernel("histogram.bin_ct", "CUDA")
    assert has_kernel("logspace", "CUDA")
    assert not has_kernel("logspace", "MPS")


@pytest.mark.parametrize("length", [1, 2, 7, 8])
def test_the_median_is_that_of_torch(length):
    generator = torch.Generator().manual_seed(0)
    values = torch.tensor([-math.inf, -1.0, 0.0, 0.5, 2.0, math.inf, math.nan, math.nan])
    x = values[torch.randint(len(values), (300, length), generator=generator)]
    x[0] = math.nan
    expected = x.nanmedian(-1, keepdim=True).values
    compiled = torch.compile(median, fullgraph=True, backend="aot_eager")
    for function in (median, torch.vmap(median), compiled):
        torch.testing.assert_close(function(x), expected, atol=0, rtol=0, equal_nan=True)


@pytest.mark.parametrize("dtype", [REAL, COMPLEX, torch.float64])
@pytest.mark.parametrize("shape", [(40, 1), (40, 40), (250, 128)])
def test_the_qr_for_cuda_is_exact_to_rounding(shape, dtype, monkeypatch):
    monkeypatch.setattr(linalg, "_LOOPS_FOR_Q", ("cpu",))
    A = torch.randn(4, *shape, dtype=dtype, generator=torch.Generator().manual_seed(0))
    # Close columns, padding, and a duplicate.
    A[1], A[2, :, shape[1] // 2 :], A[3, :, -1] = 1 + 1e-4 * A[1], 0, A[3, :, 0].clone()
    with Made() as made:
        Q, R = linalg.qr(A)
    assert torch.ops.aten.linalg_qr.default not in made.devices["cpu"]
    rounding = 16 * torch.finfo(dtype).eps
    assert torch.equal(R, R.triu())
    assert (Q.mH @ Q - torch.eye(shape[1])).abs().max() < rounding
    assert (Q @ R - A).norm() < rounding * A.norm()


@pytest.mark.parametrize("kind", ["ricker", "coherent", "all structure"])
def test_the_search_finds_the_same_with_the_qr_for_cuda(kind, monkeypatch):
    cpu = torch.device("cpu")
    on_the_cpu(kind)
    monkeypatch.setattr(linalg, "_LOOPS_FOR_Q", ("cpu",))
    made = Made()
    check(kind, cpu, made)
    assert torch.ops.aten.geqrf.default in made.devices["cpu"]


@pytest.mark.parametrize("kind", ["gaussian", "conditioned", "ricker", "fourier"])
def test_problems_arrive_on_the_default_device(kind):
    with torch.device("meta"):
        made = ts.problems.make_problem(6, 8, 2, noise_std=0.1, matrix=kind)
    assert all(t.is_meta for t in made)
