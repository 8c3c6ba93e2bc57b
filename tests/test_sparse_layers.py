"""`SparseLinear` and `SparseConv2d`."""

import copy
import math
import pickle

import numpy as np
import pytest
import scipy.special
import torch
from torch import nn
from torch.func import functional_call

import torch_scsa as ts
from torch_scsa.nn import SparseConv2d, SparseLinear
from torch_scsa.nn._atom_norm import convolution_squared_norm, matrix_squared_norm

DOUBLE = torch.float64
KINDS = {
    "linear": (lambda **k: SparseLinear(6, 10, **k), (3, 6)),
    "conv": (lambda **k: SparseConv2d(2, 4, (3, 4), (1, 2), 1, **k), (3, 2, 4, 5)),
}
each_kind = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def build(kind, dtype=DOUBLE, **keywords):
    """A layer whose atoms differ in λ and σ, and an input."""
    make, shape = KINDS[kind]
    layer = make(dtype=dtype, **keywords)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter.add_(0.3 * torch.randn_like(parameter))
    return layer, torch.randn(shape, dtype=dtype)


def per_code(values, codes):
    return values.reshape(-1, *[1] * (codes.ndim - 2)).expand_as(codes).flatten(1)


def matrix_of(layer, x):
    """Dᵀ, from torch's own layers."""
    eye = torch.eye(x[0].numel(), dtype=x.dtype).reshape(-1, *x.shape[1:])
    if isinstance(layer, SparseLinear):
        return nn.functional.linear(eye, layer.atoms).T
    return nn.functional.conv2d(eye, layer.atoms, None, layer.stride, layer.padding).flatten(1).T


@each_kind
@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@torch.no_grad()
def test_a_deep_layer_reaches_a_stationary_point(kind, nonneg, weighted):
    layer, x = build(kind, iters=600, nonneg=nonneg, bias=True)
    rows, weights = torch.ones_like(x), 1.0
    if weighted:
        rows, weights = 2 * torch.rand_like(x) * (torch.rand_like(x) > 0.2), torch.tensor(1.5)
        codes = layer(x.masked_fill(rows == 0, math.nan), row_weights=rows, weights=weights)
    else:
        codes = layer(x)
    z, D = codes.flatten(1), matrix_of(layer, x).T
    residual = (x.flatten(1) - per_code(layer.bias, x) - z @ D.T) * rows.flatten(1) ** 2
    pull, lam = 2 * residual @ D, weights * per_code(layer.lam, codes)
    on = pull - lam * z.sign() * torch.exp(-z.abs() / per_code(layer.sigma, codes))
    off = (pull if nonneg else pull.abs()) - lam
    assert 0 < z.count_nonzero() < z.numel()
    assert torch.where(z != 0, on.abs(), off).max() < 1e-3
    assert (z.min() >= 0) == nonneg


@torch.no_grad()
def test_the_steps_are_those_of_a_plain_transcription():
    layer, x = build("linear", iters=5)
    D, lam, sigma, b = (t.numpy() for t in (layer.atoms.T, layer.lam, layer.sigma, x))
    step = 0.9 / float(matrix_squared_norm(layer.atoms))
    y = z = np.zeros((3, 10))
    for k in range(5):
        v, theta = y + step * (b - y @ D.T) @ D, step * lam / 2
        w = scipy.special.lambertw(-theta / sigma * np.exp(-np.maximum(abs(v), theta) / sigma)).real
        previous, z = z, np.where(abs(v) > theta, v + np.sign(v) * sigma * w, 0)
        y = z + k / (k + 3) * (z - previous)
    np.testing.assert_allclose(layer(x), z, atol=1e-12)


@torch.no_grad()
def test_an_infinite_sigma_solves_the_lasso():
    layer, x = SparseLinear(6, 10, iters=1000, sigma=math.inf).double(), torch.randn(3, 6).double()
    lasso = ts.baselines.fista(layer.atoms.T, x, lam=0.5, tol=1e-12).x
    torch.testing.assert_close(layer(x), lasso, atol=1e-5, rtol=0)


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize(
    ("kernel", "stride", "padding"),
    [(6, 2, 2), (3, 1, "same"), ((4, 2), 1, "same"), (3, (3, 2), "valid"), (1, 2, 0), (2, 3, 3)],
)
@pytest.mark.parametrize("size", [(7, 12), (8, 5), (9, 4)])
def test_shapes_are_conv2ds_and_decode_is_its_adjoint(kernel, stride, padding, size):
    layer = SparseConv2d(2, 3, kernel, stride, padding, iters=2).double()
    x = torch.randn(2, 2, *size).double()
    maps, plain = layer(x), nn.Conv2d(2, 3, kernel, stride, padding).double()
    assert (maps.shape, layer.weight.shape) == (plain(x).shape, plain.weight.shape)
    expected = maps.flatten(1) @ matrix_of(layer, x)
    torch.testing.assert_close(layer.decode(maps, x.shape).flatten(1), expected)
    assert layer(layer.decode(maps)).shape == maps.shape


@each_kind
def test_samples_are_independent_under_any_leading_axes(kind):
    layer, x = build(kind)
    codes = layer(x)
    torch.testing.assert_close(layer(x[1]), codes[1])
    torch.testing.assert_close(layer(torch.stack([x, -x])), torch.stack([codes, -codes]))
    torch.testing.assert_close(torch.vmap(layer)(x), codes)
    assert layer(x[:0]).shape == codes[:0].shape
    x[0] = math.nan
    assert layer(x)[0].isnan().all()
    torch.testing.assert_close(layer(x)[1:], codes[1:])


def dictionaries(shape):
    """Random atoms, with a common part, all alike, and with one direction that stands out."""
    noise, common = torch.randn(shape), torch.randn(shape[1:])
    spiked = torch.cat([noise[:-4], common.expand(4, *shape[1:])])
    wave = torch.cos(torch.arange(shape[-1]) * 1.3).expand(shape)
    for atoms in (noise, noise + 1, common.expand(shape), spiked, wave):
        yield nn.functional.normalize(atoms.flatten(1)).reshape(shape)


# The step is 0.9 over the estimate, and momentum is stable up to 4/3 over the truth.
LEAST = 0.9 * 3 / 4


@pytest.mark.parametrize("shape", [(256, 64), (5, 1), (10, 300), (500, 500)])
def test_the_norm_of_a_matrix_gives_a_stable_step(shape):
    for atoms in dictionaries(shape):
        share = matrix_squared_norm(atoms) / torch.linalg.matrix_norm(atoms, 2) ** 2
        assert LEAST < share < 1.001


@pytest.mark.parametrize(
    ("shape", "stride"),
    [
        ((32, 3, 6, 6), 2),
        ((8, 1, 7, 7), 1),
        ((16, 16, 3, 3), 1),
        ((6, 2, 2, 5), 3),
        ((5, 2, 2, 2), 2),
    ],
)
def test_the_norm_of_a_convolution_gives_a_stable_step(shape, stride):
    for filters in dictionaries(shape):
        padded = nn.functional.pad(filters, (0, 48 - shape[3], 0, 48 - shape[2]))
        grids = nn.functional.pixel_unshuffle(padded, stride)
        exact = torch.linalg.matrix_norm(torch.fft.rfft2(grids), 2, dim=(0, 1)).max() ** 2
        assert LEAST < convolution_squared_norm(filters, (stride, stride)) / exact < 1.02


@each_kind
@pytest.mark.parametrize("nonneg", [False, True])
def test_gradients_to_the_input_and_every_parameter(kind, nonneg):
    layer, x = build(kind, iters=3, nonneg=nonneg, bias=True)
    names, values = zip(*layer.named_parameters(), strict=True)

    def call(x, *values):
        return functional_call(layer, dict(zip(names, values, strict=True)), (x,))

    inputs = (x.requires_grad_(), *values)
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(call, inputs, fast_mode=True)
    assert all(g.any() for g in torch.autograd.grad(call(*inputs).square().sum(), inputs))
    torch.testing.assert_close(
        torch.func.jacfwd(layer)(x), torch.autograd.functional.jacobian(layer, x)
    )


@each_kind
@pytest.mark.parametrize("name", ["lam", "weights", "noise_std", "row_weights"])
def test_a_setting_holds_for_one_call_and_gets_a_gradient(kind, name):
    layer, x = build(kind, iters=3)
    before = layer(x)
    shape = {"weights": before.shape[1:], "row_weights": x.shape}.get(name, (3,))
    value = (0.2 + 0.2 * torch.rand(shape, dtype=DOUBLE)).requires_grad_()
    value = (3 * value).detach().requires_grad_() if name == "row_weights" else value
    assert torch.autograd.gradcheck(lambda v: layer(x, **{name: v}), value, fast_mode=True)
    assert not torch.allclose(layer(x, **{name: value}), before)
    assert torch.equal(layer(x), before)


@each_kind
def test_lam_is_per_sample_or_per_code_and_in_the_units_of_x(kind):
    layer, x = build(kind)
    lam = torch.tensor([0.1, 0.0, 2.0], dtype=DOUBLE, requires_grad=True)
    codes = layer(x, lam=lam)
    for k in range(3):
        torch.testing.assert_close(codes[k], layer(x[k], lam=lam[k].item()))
    assert torch.autograd.grad(codes.sum(), lam)[0].isfinite().all()
    torch.testing.assert_close(layer(1e6 * x, lam=1e6 * lam), 1e6 * codes)
    own = per_code(layer.lam, codes).reshape(codes.shape)
    torch.testing.assert_close(layer(x, lam=own), layer(x))
    with pytest.raises(ValueError, match="lam holds -1"):
        layer(x, lam=torch.tensor([1.0, -1.0, 1.0]))


@each_kind
@pytest.mark.parametrize("rate", [0.02, 1e3])
@pytest.mark.parametrize("sign", [1, -1])
def test_no_optimiser_takes_lam_or_sigma_out_of_range(kind, rate, sign):
    layer, x = build(kind, torch.float32, lam=0.05)
    optimizer = torch.optim.Adam(layer.parameters(), rate)
    for _ in range(10):
        optimizer.zero_grad()
        codes = layer(x)
        back = layer.decode(codes, *[x.shape] * (kind == "conv"))
        (sign * (back - x).square().mean()).backward()
        optimizer.step()
    assert ((layer.lam > 0) & (layer.sigma > 0) & layer.sigma.isfinite()).all()
    assert all(t.isfinite().all() for t in (layer(x), *layer.parameters()))


def test_training_finds_a_planted_dictionary():
    truth = ts.problems.make_matrix(16, 24)
    x = ts.problems.make_signals(4000, 24, 2) @ truth.T
    layer = SparseLinear(16, 32, iters=6)
    optimizer = torch.optim.Adam(layer.parameters(), 0.02)
    for _ in range(300):
        batch = x[torch.randint(len(x), (128,))]
        codes = layer(batch)
        optimizer.zero_grad()
        ((layer.decode(codes) - batch).square().sum() + 0.3 * codes.abs().sum()).backward()
        optimizer.step()
    assert (layer.atoms @ truth).abs().amax(0).min() > 0.95


@each_kind
def test_it_is_one_graph_that_compiles_and_exports_for_any_size(kind):
    layer, x = build(kind, torch.float32, iters=2, nonneg=kind == "linear")
    lam, larger = torch.rand(3), torch.randn(5, 2, 9, 12) if kind == "conv" else torch.randn(5, 6)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    results = [f(x, lam=lam.requires_grad_()) for f in (layer, compiled)]
    torch.testing.assert_close(*results)
    gradients = (torch.autograd.grad(r.sum(), (lam, layer.weight)) for r in results)
    torch.testing.assert_close(*gradients)
    free = dict.fromkeys((0, 2, 3) if kind == "conv" else (0,), torch.export.Dim.AUTO)
    program = torch.export.export(layer, (x,), dynamic_shapes=(free,))
    torch.testing.assert_close(program.module()(larger), layer(larger))


@each_kind
def test_it_reads_no_value_and_can_be_built_on_meta(kind):
    make, shape = KINDS[kind]
    layer, x = make(device="meta", bias=True), torch.empty(shape, device="meta")
    layer(x, lam=x.new_empty(3), row_weights=x).sum().backward()
    assert layer.weight.grad.is_meta
    layer.to_empty(device="cpu").reset_parameters()
    assert layer(torch.randn(shape)).isfinite().all()


@each_kind
@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_autocast_and_half_precision_stay_close(kind, half):
    layer, x = build(kind, torch.float32)
    with torch.autocast("cpu", half):
        mixed = layer(x.to(half))
    mixed.sum().backward()
    narrow = copy.deepcopy(layer).to(half)(x.to(half))
    assert (mixed.dtype, narrow.dtype) == (torch.float32, half)
    assert all(p.grad.isfinite().all() for p in layer.parameters())
    for codes in (mixed, narrow):
        assert ts.metrics.nmse(codes.float(), layer(x)) < -30


@each_kind
def test_a_state_dict_or_a_pickle_is_the_whole_layer(kind):
    layer, x = build(kind)
    other = KINDS[kind][0](lam=3.0, dtype=DOUBLE)
    other(x)
    other.load_state_dict(layer.state_dict())
    for twin in (other, pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(x), layer(x))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SparseLinear(0, 4), "in_features is 0"),
        (lambda: SparseLinear(4, 4, iters=0), "iters is 0"),
        (lambda: SparseLinear(4, 4, lam=-1), "lam is -1"),
        (lambda: SparseLinear(4, 4, sigma=0), "sigma is 0"),
        (lambda: SparseLinear(4, 4, dtype=torch.complex64), "real floating"),
        (lambda: SparseLinear(4, 8)(torch.ones(2, 5)), r"takes \(..., 4\)"),
        (lambda: SparseLinear(4, 8)(torch.ones(2, 4) * 1j), "real values"),
        (lambda: SparseLinear(4, 8)(torch.ones(2, 4), lam=-1), "lam holds -1"),
        (lambda: SparseLinear(4, 8)(torch.ones(2, 4), lam=torch.ones(8)), "one for each sample"),
        (lambda: SparseLinear(4, 8)(torch.ones(2, 4), lam=1, noise_std=1), "one of them"),
        (lambda: SparseLinear(4, 8).decode(torch.ones(2, 4)), r"takes \(..., 8\)"),
        (lambda: SparseConv2d(1, 2, 3, stride=0), "stride is 0"),
        (lambda: SparseConv2d(1, 2, 3, padding="full"), "padding is 'full'"),
        (lambda: SparseConv2d(1, 2, 3, 2, "same"), "stride of 1"),
        (lambda: SparseConv2d(1, 2, 3)(torch.ones(1, 2, 8)), "larger image"),
        (lambda: SparseConv2d(1, 2, 3, 2).decode(torch.ones(2, 3, 3), (7, 9)), r"up to \(8, 8\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@each_kind
@pytest.mark.parametrize("name", ["lam", "weights", "noise_std", "row_weights"])
@pytest.mark.parametrize("value", [0.5, nn.Parameter(torch.ones(()))])
def test_an_assigned_setting_is_refused(kind, name, value):
    with pytest.raises(AttributeError, match=f"takes {name} only in a call"):
        setattr(KINDS[kind][0](), name, value)


@each_kind
def test_values_of_the_wrong_kind_are_named(kind):
    build, shape = KINDS[kind]
    with pytest.raises(TypeError, match="nonneg is 'no'"):
        build(nonneg="no")
    with pytest.raises(TypeError, match="lam and sigma are starting values"):
        build(lam=None)
    with pytest.raises(TypeError, match="x is a sparse tensor"):
        build()(torch.ones(shape).to_sparse())
