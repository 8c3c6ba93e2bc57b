"""`iters=`: its answers beside the default solve's, its status, and that it is one graph."""

import copy
import io
import re
from functools import partial

import pytest
import torch
from torch.func import functional_call, grad
from torch.utils._python_dispatch import TorchDispatchMode

import torch_scsa as ts
from benchmarks import gpu
from torch_scsa import operators as ops
from torch_scsa.linear import _surveyed
from torch_scsa.problems import make_matrix, make_problem, make_signals


def random(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed))


def noisy(clean):
    generator = torch.Generator().manual_seed(1)
    return clean + 0.01 * torch.randn(clean.shape, dtype=clean.dtype, generator=generator)


def snr(solution, x):
    return ts.metrics.snr(solution.x.flatten(1), x.flatten(1))


@pytest.mark.parametrize(("nonzeros", "noise"), [(10, 0.01), (50, 0.01), (105, 0.01), (50, 0.1)])
def test_32_iterations_are_within_a_decibel_of_the_default(nonzeros, noise):
    A, b, x = make_problem(250, 500, nonzeros, batch=48, noise_std=noise, seed=21)
    fixed = ts.solve(A, b, iters=32)
    assert snr(fixed, x).median() > snr(ts.solve(A, b), x).median() - 1
    assert fixed.converged.float().mean() > 0.8
    assert (fixed.n_iter == 32).all()
    assert (fixed.x != 0).sum(1).median() < 1.3 * nonzeros
    assert fixed.noise_std.median() == pytest.approx(noise, rel=0.15)
    torch.testing.assert_close(
        fixed.residual_norm, (b - fixed.x @ A.T).norm(dim=1), atol=1e-4, rtol=0
    )


N, M, BATCH = 100, 200, 12
A, X = make_matrix(N, M, seed=3), make_signals(BATCH, M, 12, seed=3)
LABELS = torch.arange(M) // 4
GROUPED = (random(BATCH, M // 4) < 0.1)[:, LABELS] * (0.5 + random(BATCH, M, seed=2))
SHARED = X[:, None] * (1 + random(BATCH, 3, M))
SAMPLED = ops.Mask(random(M) < 0.6) @ ops.DCT(M)
COMPLEX = (
    make_matrix(N, M, dtype=torch.complex64),
    make_signals(BATCH, M, 12, dtype=torch.complex64),
)
CASES = {
    "plain": (A, X, {}),
    "noise_std": (A, X, {"noise_std": 0.01}),
    "lam": (A, X, {"lam": 0.05}),
    "lasso": (A, X, {"lam": 0.05, "sigma_min": torch.inf}),
    "weights": (A, X, {"weights": 30.0 * (torch.arange(M) >= 5)}),
    "nonneg": (A, X.abs(), {"nonneg": True}),
    "groups": (A, GROUPED, {"groups": LABELS}),
    "joint": (A, SHARED, {"joint": True}),
    "complex": (*COMPLEX, {}),
    "stack": (torch.stack([make_matrix(N, M, seed=k) for k in range(BATCH)]), X, {}),
    "row_weights": (A, X, {"row_weights": random(BATCH, N) < 0.8}),
    "orthogonal rows": (SAMPLED, X, {}),
    "masks": (ops.DCT(M), X, {"row_weights": random(BATCH, M) < 0.6}),
    "fourier": (ops.Fourier(random(M) < 0.4), COMPLEX[1], {}),
    "operator": (ops.Dense(A) @ ops.DCT(M), X, {}),
}


def case(name):
    A, x, settings = CASES[name]
    clean = A(x) if callable(A) else (A @ x[..., None])[..., 0]
    return copy.deepcopy(A), noisy(clean), x, settings


@pytest.mark.parametrize("name", CASES)
def test_every_setting_keeps_up_with_the_default(name):
    A, b, x, settings = case(name)
    fixed = ts.solve(A, b, iters=48, **settings)
    assert snr(fixed, x).median() > snr(ts.solve(A, b, **settings), x).median() - 1
    assert fixed.converged.float().mean() > 0.8
    assert (fixed.x == 0).float().mean() > 0.6
    torch.testing.assert_close(ts.SCSA(A, iters=48, **settings)(b), fixed.x)


@pytest.mark.parametrize("iters", [4, 12, 32])
@pytest.mark.parametrize("settings", [{}, {"lam": 0.05}])
def test_converged_means_stationary(settings, iters):
    A, b, *_ = case("plain")
    found = ts.solve(A.double(), b, iters=iters, **settings)
    x, lam, sigma = found.x, found.lam[:, None], found.sigma[:, None]
    pull = 2 * (b - x @ A.double().T) @ A.double()
    gap = torch.where(
        x == 0, pull.abs() - lam, (pull - lam * (-x.abs() / sigma).exp() * x.sign()).abs()
    )
    assert (gap <= 0.0401 * lam)[found.converged].all()
    assert found.converged.all() if iters == 32 else iters == 12 or not found.converged.any()


BLOCKS = torch.block_diag(*(make_matrix(25, 50, seed=k) for k in range(10)))


@pytest.mark.parametrize(
    ("A", "nonzeros"),
    [
        (make_matrix(250, 500), 150),
        (make_matrix(250, 500, "correlated"), 140),
        (make_matrix(20, 40), 8),
        (BLOCKS, 70),
        (ops.Dense(make_matrix(250, 500)), 105),
    ],
)
def test_a_lost_signal_is_not_called_converged(A, nonzeros, monkeypatch):
    monkeypatch.setattr(_surveyed, "LARGEST_FORMED", 0)
    matrix = A if isinstance(A, torch.Tensor) else A(torch.eye(500)).T
    x = make_signals(48, matrix.shape[1], nonzeros, seed=4)
    found = ts.solve(A, noisy(x @ matrix.T), iters=32)
    lost = snr(found, x) < 20
    assert lost.any()
    assert (found.status[lost] == ts.Status.MAX_ITER).all()


class Recorded(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.devices = set(), set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.names.add(function.__name__)
        self.devices |= {t.device.type for t in (*args, result) if isinstance(t, torch.Tensor)}
        return result


FORBIDDEN = re.compile(
    r"svd|eig|cholesky|geqrf|linalg_(qr|solve|inv)|^cond$|nonzero|unique|scalar_dense|^item"
)


def forbidden(names):
    return list(filter(FORBIDDEN.search, names))


@pytest.mark.parametrize("name", [name for name in CASES if name != "row_weights"])
def test_a_call_reads_no_value_copies_nothing_from_the_host_and_factors_nothing(name):
    A, b, x, settings = case(name)
    layer, b = ts.SCSA(A, iters=4, **settings).to("meta"), b.to("meta")
    layer(b)
    with Recorded() as recorded:
        assert layer.solve(b).x.shape == x.shape
    assert recorded.devices == {"meta"}
    assert forbidden(recorded.names) == []


EVERYTHING = {"noise_std": 0.01, "weights": 0.5 + random(M), "nonneg": True, "groups": LABELS}
TRACED = [("plain", {}), ("joint", EVERYTHING), ("fourier", {"lam": 0.05})]


def assert_same(found, expected):
    torch.testing.assert_close(vars(found), vars(expected), atol=1e-4, rtol=1e-4)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="older compilers factor A in the graph")
@pytest.mark.parametrize(("name", "more"), TRACED)
def test_it_compiles_exports_and_maps(name, more):
    A, b, _, settings = case(name)
    layer, graphs = ts.SCSA(A, iters=3, **settings, **more), []

    def backend(graph, inputs):
        graphs.append(graph.graph)
        return graph

    expected = layer.solve(b)
    assert_same(torch.compile(layer.solve, fullgraph=True, backend=backend)(b), expected)
    assert_same(torch.vmap(layer.solve)(b), expected)
    batch = {"b": {0: torch.export.Dim("batch", min=2)}}
    program = torch.export.export(layer, (b[:5].flip(0),), dynamic_shapes=batch)
    torch.testing.assert_close(program.module()(b), expected.x, atol=1e-4, rtol=0)
    for graph in (*graphs, program.graph):
        calls = (node.target for node in graph.nodes if node.op.startswith("call"))
        assert forbidden(getattr(call, "__name__", call) for call in calls) == []


def test_the_function_compiles_and_maps_over_matrices():
    A, b, *_ = case("stack")

    def solve(A, b):
        return ts.solve(A, b, iters=3)

    assert_same(torch.vmap(solve)(A, b), solve(A, b))
    assert_same(torch.compile(solve, fullgraph=True, backend="eager")(A[0], b), solve(A[0], b))


@pytest.mark.slow
def test_inductor_takes_few_kernels_an_iteration():
    A, b, *_ = case("plain")
    with torch.no_grad():
        kernels, products = gpu.launches(ts.SCSA(A, iters=4), b)
    # The start and the end are counted too.
    assert 4 <= kernels <= 8 * 4
    assert products >= 2 * 4


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", ["plain", "groups", "joint", "complex", "orthogonal rows"])
def test_a_cuda_graph_gives_the_eager_answer(name):
    A, b, _, settings = case(name)
    layer, b = ts.SCSA(A, iters=32, **settings).cuda(), b.cuda()
    with torch.no_grad():
        assert ts.metrics.nmse(gpu.captured(layer, b.flip(0))(b), layer(b)) < -gpu.AGREEMENT_DB


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradients_go_back_through_the_iterations(dtype):
    A, b, _ = make_problem(20, 36, 3, batch=2, noise_std=0.02, seed=5, dtype=dtype)
    values = (A, b, torch.tensor([0.1, 0.2]).double(), 0.5 + random(36).double())

    def run(A, b, lam, weights):
        return ts.solve(A, b, lam=lam, weights=weights, iters=5).x

    assert torch.autograd.gradcheck(run, [t.requires_grad_() for t in values], fast_mode=True)
    assert torch.autograd.gradcheck(lambda b: ts.solve(A.detach(), b, iters=5).x, b, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(20, 36), (30, 12)])
@pytest.mark.parametrize("build", [partial(ts.SCSA, iters=4), partial(ts.SCSANet, layers=2)])
def test_a_factorised_matrix_has_two_derivatives(build, shape, dtype):
    A, b, _ = make_problem(*shape, 3, batch=2, noise_std=0.02, dtype=dtype)
    layer, direction = build(A), make_matrix(*shape, seed=1, dtype=dtype)

    def loss(t):
        return functional_call(layer, {"A": A + t * direction}, b).real.square().sum()

    zero = torch.zeros((), dtype=torch.float64)
    expected = (grad(loss)(zero + 1e-6) - grad(loss)(zero - 1e-6)) / 2e-6
    torch.testing.assert_close(grad(grad(loss))(zero), expected, rtol=1e-5, atol=0)
    with pytest.raises(NotImplementedError, match="third derivative"):
        grad(grad(grad(loss)))(zero)


def test_gradients_stay_finite_over_many_iterations_on_noise():
    A, b = make_matrix(64, 128).requires_grad_(), 100 * noisy(torch.zeros(32, 64))
    ts.solve(A, b, iters=100).x.square().sum().backward()
    assert A.grad.isfinite().all()


@pytest.mark.parametrize("noise_std", [None, 0.01])
def test_a_stall_that_has_come_to_rest_is_not_called_converged(noise_std):
    A, x = make_matrix(64, 256), make_signals(128, 256, 16, seed=6).sign()
    found = ts.solve(A, noisy(x @ A.T), iters=100, noise_std=noise_std)
    lost = snr(found, x) < 10
    assert lost.sum() > 10
    assert not found.converged[lost].any()


def test_a_layer_built_without_values_loads_its_state(monkeypatch):
    A, b, *_ = case("plain")
    layer = ts.SCSA(A.to("meta"), iters=8)
    with monkeypatch.context() as patch:
        patch.setattr(
            torch, "empty_like", lambda t, device: torch.full_like(t, torch.nan, device=device)
        )
        layer.to_empty(device="cpu")
    assert layer.A.isnan().all()
    layer.load_state_dict({"A": A})
    assert torch.equal(layer(b), ts.solve(A, b, iters=8).x)


def test_bad_samples_spoil_neither_the_others_nor_a_shared_gradient():
    A, b, *_ = case("plain")
    layer, spoilt = ts.SCSA(torch.nn.Parameter(A), iters=32), b.clone()
    spoilt[0], spoilt[1, 5] = 0, torch.nan
    found = layer.solve(spoilt)
    assert found.status[:3].tolist() == [0, ts.Status.NONFINITE_INPUT, 0]
    assert not found.x[0].any()
    assert found.x[1].isnan().all()
    torch.testing.assert_close(found.x[2:], layer(b[2:]), atol=1e-4, rtol=0)
    found.x.nan_to_num().sum().backward()
    assert layer.A.grad.isfinite().all()
    assert layer.A.grad.any()
    assert layer.solve(b[:0]).x.shape == (0, M)


def test_a_layer_is_stored_and_follows_its_matrix():
    A, b, *_ = case("plain")
    layer, file = ts.SCSA(A.flip(1), iters=8), io.BytesIO()
    layer.load_state_dict(ts.SCSA(A).state_dict())
    torch.save(layer, file)
    again = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert torch.equal(again(b), ts.solve(A, b, iters=8).x)
    assert "iters=8" in repr(again)
    with pytest.raises(AttributeError, match="iters is fixed"):
        again.iters = 16


def test_a_b_within_the_stated_noise_gives_zero():
    found = ts.solve(A, case("plain")[1], noise_std=10, iters=16)
    assert not found.x.any()
    assert found.converged.all()


@pytest.mark.parametrize(
    "setting",
    [
        *({"tol": 1e-3}, {"max_iter": 9}, {"fused": True}, {"progress": True}, {"method": "fit"}),
        *({"max_nonzeros": 3}, {"max_residual": 0.1}, {"transform": ops.DCT(M)}),
        *({"iters": 0}, {"iters": 2.5}, {"iters": True}),
    ],
    ids=str,
)
def test_what_it_cannot_honour_is_refused_by_name(setting):
    settings, b = {"iters": 8, **setting}, case("plain")[1]
    for call in (lambda: ts.solve(A, b, **settings), lambda: ts.SCSA(A, **settings)):
        with pytest.raises(ValueError, match=next(iter(setting))):
            call()
