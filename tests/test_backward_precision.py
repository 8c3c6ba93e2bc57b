"""The backward passes of the fixed-depth layers keep full precision, and take it from no other."""

import gc
import io
import weakref
from contextlib import nullcontext
from functools import partial

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.func import grad, hessian, jacrev, jvp, vmap
from torch.nn.functional import conv1d
from torch.utils._python_dispatch import TorchDispatchMode

import torch_scsa as ts
from tests.test_precision import (
    CONVOLUTIONS,
    PRODUCTS,
    _as_on_cuda_and_defaults_afterwards,  # noqa: F401
    cublas_rounds,
    cudnn_rounds,
    settings,
)
from torch_scsa import operators as ops

aten = torch.ops.aten
N, M, SIDE = 12, 24, 8
autocast = partial(torch.autocast, "cpu", torch.bfloat16)
FIT = partial(ts.SCSAFIT, stages=2, iters=1, learn=("lam", "step"))
NET = partial(ts.SCSANet, layers=2)


def matrix():
    return nn.Parameter(ts.problems.make_matrix(N, M))


def hidden_convolution():
    """An operator whose parameter the layer cannot see."""
    kernel = nn.Parameter(ts.problems.make_matrix(5, 1).T[None])
    return ops.FromFunction(lambda x: conv1d(x[:, None], kernel, stride=2, padding=2)[:, 0], M)


def pixels():
    return ops.Mask(torch.arange(SIDE**2).view(SIDE, SIDE) % 16 < 3)


LAYERS = {
    "SCSANet": lambda: NET(matrix()),
    "SCSAFIT": lambda: FIT(matrix()),
    "checkpoint": lambda: NET(matrix(), checkpoint=True),
    "row weights": lambda: NET(matrix(), row_weights=nn.Parameter(1 + measurements().abs())),
    "operator": lambda: FIT(ops.Dense(matrix()) @ ops.DCT(M)),
    "function": lambda: FIT(hidden_convolution()),
    "frame": lambda: FIT(pixels(), transform=ops.LocalDCT((SIDE, SIDE), size=4)),
    "iters": lambda: ts.SCSA(matrix(), iters=2),
    "SCSAConvNet": lambda: ts.SCSAConvNet(pixels(), stages=1, repeats=0),
}


def measurements():
    return ts.problems.make_problem(N, M, 2, batch=3, noise_std=0.01)[1].requires_grad_()


def loss(layer, b):
    return layer(b).square().sum()


def by_backward(layer, b):
    layer.zero_grad()
    b.grad = None
    loss(layer, b).backward()
    return [b.grad, *(p.grad for p in layer.parameters())]


def by_grad(layer, b):
    return torch.autograd.grad(loss(layer, b), [b, *layer.parameters()], allow_unused=True)


def twice(layer, b):
    (first,) = torch.autograd.grad(loss(layer, b), b, create_graph=True)
    return torch.autograd.grad(first.square().sum(), b)


def through_a_tangent(layer, b):
    with forward_ad.dual_level():
        x = layer(forward_ad.make_dual(b, torch.ones_like(b)))
        return torch.autograd.grad(forward_ad.unpack_dual(x).tangent.sum(), b)


WAYS = {
    "backward": by_backward,
    "grad": by_grad,
    "twice": twice,
    "changed in place": lambda layer, b: by_backward_of(layer(b).mul_(2), b),
    "vmap": lambda layer, b: by_backward_of(vmap(layer)(b), b),
    "jvp": lambda layer, b: by_backward_of(jvp(layer, (b,), (torch.ones_like(b),))[1], b),
    "jacrev": lambda layer, b: jacrev(layer)(b),
    "per sample": lambda layer, b: vmap(grad(partial(loss, layer)))(b),
    "hessian": lambda layer, b: hessian(partial(loss, layer))(b[0]),
}


def by_backward_of(x, b):
    b.grad = None
    x.sum().backward()
    return b.grad


class Rounded(TorchDispatchMode):
    """For each product, whether TF32 and whether half precision would have rounded it."""

    def __init__(self):
        super().__init__()
        self.found = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if (op := function.overloadpacket) in (*PRODUCTS, *CONVOLUTIONS, aten.mv):
            tf32 = cudnn_rounds() if op in CONVOLUTIONS else cublas_rounds()
            self.found.append((tf32, args[0].dtype == torch.bfloat16))
        return function(*args, **(kwargs or {}))


def check_exact(way, layer, context):
    b = measurements()
    expected = way(layer, b)
    torch.set_float32_matmul_precision("high")
    before = settings()
    with context(), Rounded() as rounded:
        found = way(layer, b)
    assert set(rounded.found) == {(False, False)}
    torch.testing.assert_close(found, expected)
    assert settings() == before


@pytest.mark.parametrize("context", [nullcontext, autocast], ids=["tf32", "autocast"])
@pytest.mark.parametrize("way", ["backward", "grad"])
@pytest.mark.parametrize("name", LAYERS)
def test_no_product_of_a_layer_is_rounded(name, way, context):
    check_exact(WAYS[way], LAYERS[name](), context)


@pytest.mark.parametrize("context", [nullcontext, autocast], ids=["tf32", "autocast"])
@pytest.mark.parametrize("way", list(WAYS)[2:])
@pytest.mark.parametrize("name", ["SCSANet", "SCSAFIT"])
def test_no_way_to_differentiate_is_rounded(name, way, context):
    check_exact(WAYS[way], LAYERS[name](), context)


@pytest.mark.parametrize("context", [nullcontext, autocast], ids=["tf32", "autocast"])
def test_the_gradient_of_a_tangent_is_not_rounded(context):
    # torch cannot do this through a softmax, which `SCSANet` has.
    check_exact(through_a_tangent, FIT(matrix()), context)


@pytest.mark.parametrize("context", [nullcontext, autocast], ids=["tf32", "autocast"])
@pytest.mark.parametrize("way", [by_backward, by_grad])
@pytest.mark.parametrize("fields", [["x"], ["residual_norm"], ["x", "residual_norm"]], ids=str)
def test_no_product_of_a_solve_of_fixed_length_is_rounded(fields, way, context):
    class Fields(nn.Module):
        def __init__(self):
            super().__init__()
            self.A = matrix()

        def forward(self, b):
            solution = ts.solve(self.A, b, iters=3)
            return sum(getattr(solution, field).sum() for field in fields)

    check_exact(way, Fields(), context)


@pytest.mark.filterwarnings("ignore::torch_scsa.ConvergenceWarning")
def test_the_iterations_of_a_transform_are_not_rounded():
    frame = ops.LocalDCT((SIDE, SIDE), size=4)
    layer = ts.SCSA(pixels(), transform=frame, noise_std=0.1, max_iter=3)
    check_exact(by_backward, layer, nullcontext)


class Among(nn.Module):
    """A layer with others before it, after it, and beside it."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer
        self.before, self.beside, self.after = nn.Linear(N, N), nn.Linear(N, M), nn.Linear(M, M)

    def forward(self, b):
        b, beside = self.before(b), self.beside(b)
        return self.after(self.layer(b.float()) + beside).float()


@pytest.mark.parametrize("half", [False, True])
@pytest.mark.parametrize("way", [by_backward, by_grad])
def test_other_layers_keep_their_rounding(way, half):
    model, b = Among(NET(matrix())), measurements()
    torch.set_float32_matmul_precision("high")
    with autocast(enabled=half), Rounded() as rounded:
        way(model, b)
    # Each linear layer has one product in the forward pass, and two in the backward pass.
    assert [found for found in rounded.found if any(found)] == [(True, half)] * 9


@pytest.mark.parametrize("context", [nullcontext, autocast], ids=["tf32", "autocast"])
@pytest.mark.parametrize("whole", [False, True])
def test_settings_come_back_after_an_error_in_a_product(whole, context):
    class Failing(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function is aten.mm.default:
                raise ZeroDivisionError
            return function(*args, **(kwargs or {}))

    torch.set_float32_matmul_precision("high")
    before, b = settings(), measurements()
    value = loss(NET(matrix()), b)
    with context():
        with Failing(), pytest.raises(ZeroDivisionError) as caught:
            value.backward(inputs=None if whole else [b])
        # The graph and the traceback are both still alive.
        assert caught.traceback
        assert settings() == before
        assert torch.is_autocast_enabled("cpu") == (context is autocast)


@pytest.mark.parametrize("context", [nullcontext, autocast], ids=["tf32", "autocast"])
def test_the_hooks_keep_no_graph_alive(context):
    b = measurements() * 1
    b.grad_fn.metadata["witness"] = witness = torch.ones(1)
    alive, layer = weakref.ref(witness), NET(matrix())
    gc.disable()
    try:
        with context():
            loss(layer, b).backward(retain_graph=True)
        del b, witness
        assert alive() is None
    finally:
        gc.enable()


def compiled_products(model):
    """The gradients under autocast, and the dtypes of the compiled backward pass's products."""
    from functorch.compile import make_boxed_func
    from torch._dynamo.backends.common import aot_autograd

    dtypes = []

    def note(graph, _):
        for node in graph.graph.nodes:
            if getattr(node.target, "overloadpacket", None) in PRODUCTS + CONVOLUTIONS:
                dtypes.append(node.args[0].meta["val"].dtype)
        return make_boxed_func(graph)

    torch.compiler.reset()
    backend = aot_autograd(fw_compiler=lambda graph, _: make_boxed_func(graph), bw_compiler=note)
    b = measurements()
    with autocast():
        value = loss(torch.compile(model, fullgraph=True, backend=backend), b)
    return torch.autograd.grad(value, [b, *model.parameters()], allow_unused=True), dtypes


@pytest.mark.parametrize("name", ["SCSANet", "SCSAFIT", "checkpoint", "operator", "iters"])
def test_a_compiled_backward_pass_escapes_autocast(name):
    layer = LAYERS[name]()
    found, dtypes = compiled_products(layer)
    assert set(dtypes) == {torch.float32}
    torch.testing.assert_close(found, by_grad(layer, measurements()), atol=1e-4, rtol=1e-4)


def test_other_compiled_layers_keep_autocast():
    _, dtypes = compiled_products(Among(FIT(matrix())))
    assert dtypes.count(torch.bfloat16) == 6
    assert torch.float32 in dtypes


def test_nothing_is_added_where_no_gradient_is_wanted():
    layer, b, graphs = FIT(matrix().detach()), measurements().detach(), []
    with torch.no_grad(), autocast():
        torch.compile(layer, fullgraph=True, backend=lambda g, _: graphs.append(g) or g)(b)
    assert "deferred" not in graphs[0].code
    assert not layer.requires_grad_(False)(b).requires_grad


@pytest.mark.parametrize("strict", [False, True])
def test_an_export_under_autocast_holds_nothing_of_ours(strict):
    layer, b = NET(matrix()), measurements().detach()
    with autocast():
        program = torch.export.export(layer, (b,), strict=strict)
    torch.export.save(program, io.BytesIO())
    torch.testing.assert_close(program.module()(b), layer(b))
