"""Settings given in a call or assigned, values out of range, and every way of replacing A."""

import contextlib

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.func import functional_call
from torch.nn.utils import parametrize

import torch_scsa as ts
from tests.pictures import assert_directional_derivatives
from tests.test_devices import HostReads
from torch_scsa import operators as ops
from torch_scsa.problems import make_matrix, make_problem

DOUBLE = torch.float64
LAYERS = {
    "SCSA": lambda A, **k: ts.SCSA(A, **k),
    "exact": lambda A, **k: ts.SCSAFIT(A, **k),
    "unrolled": lambda A, **k: ts.SCSAFIT(A, stages=2, iters=3, **k),
    "in a frame": lambda A, **k: ts.SCSAFIT(A, stages=2, iters=1, transform=ops.LocalDCT(64), **k),
    "SCSANet": lambda A, **k: ts.SCSANet(A, layers=2, **k),
    "SCSAConvNet": lambda A, **k: ts.SCSAConvNet(A, shape=(8, 8), repeats=0, pretrained=True, **k),
}
VALUES = {
    "noise_std": torch.tensor([0.1, 0.2, 0.3], dtype=DOUBLE),
    "lam": torch.tensor([0.1, 0.2, 0.3], dtype=DOUBLE),
    "sigma_min": torch.tensor([3.0, 4.0, 5.0], dtype=DOUBLE),
    "weights": torch.linspace(0.5, 2, 64, dtype=DOUBLE),
    "x0": torch.ones(64, dtype=DOUBLE),
}
USABLE = {
    "SCSA": list(VALUES),
    "exact": list(VALUES),
    "unrolled": ["noise_std", "lam", "weights"],
    "in a frame": ["noise_std", "lam"],
    "SCSANet": ["noise_std"],
    "SCSAConvNet": ["noise_std"],
}
PAIRS = [(layer, name) for layer in LAYERS for name in USABLE[layer]]
FIXED_DEPTH = list(LAYERS)[2:]
A, B, X = make_problem(32, 64, 4, batch=3, noise_std=0.01, dtype=DOUBLE)
OTHER = make_matrix(32, 64, seed=1, dtype=DOUBLE) * torch.linspace(1, 3, 64)


@pytest.mark.parametrize(("layer", "name"), PAIRS)
def test_a_setting_in_a_call_is_that_of_the_constructor_for_that_call_only(layer, name):
    net, given = LAYERS[layer](A), {name: VALUES[name]}
    before, expected = net(B), LAYERS[layer](A, **given)(B)
    assert torch.equal(net(B, **given), expected)
    assert torch.equal(net(B), before)
    assert name == "x0" or not torch.equal(before, expected)
    if layer in ("SCSA", "exact"):
        assert torch.equal(net.solve(B, **given).x, expected)
    elif layer != "SCSAConvNet":
        assert torch.equal(net.iterates(B, **given)[-1], expected)
    setattr(net, name, VALUES[name])
    assert torch.equal(net(B), expected)


@pytest.mark.parametrize(("layer", "name"), [pair for pair in PAIRS if pair[0] in FIXED_DEPTH])
def test_gradients_reach_a_setting_of_a_fixed_depth(layer, name):
    net = LAYERS[layer](A).double()
    assert_directional_derivatives(lambda value: net(B, **{name: value}), VALUES[name], step=1e-7)


@pytest.mark.parametrize("layer", ["SCSA", "exact"])
def test_gradients_reach_the_settings_of_a_solve(layer):
    net, names = LAYERS[layer](A, tol=1e-13), ("lam", "sigma_min", "weights")
    assert_directional_derivatives(
        lambda *values: net(B, **dict(zip(names, values, strict=True))),
        *map(VALUES.get, names),
        step=1e-5,
    )


@pytest.mark.parametrize(
    ("layer", "name"), [(k, name) for k in LAYERS for name in VALUES if name not in USABLE[k]]
)
def test_a_setting_of_no_use_is_refused_by_name(layer, name):
    net = LAYERS[layer](A)
    with pytest.raises(ValueError, match=f"cannot use {name}"):
        net(B, **{name: VALUES[name]})
    setattr(net, name, nn.Parameter(VALUES[name]))
    with pytest.raises(ValueError, match=f"cannot use {name}"):
        net(B)


def test_a_subclass_keeps_its_own_attributes():
    class Weighted(ts.SCSANet):
        def __init__(self, A):
            super().__init__(A)
            self.weights, self.transform = nn.Parameter(torch.ones(16)), nn.Tanh()

    assert torch.equal(Weighted(A)(B), ts.SCSANet(A)(B))
    with pytest.raises(ValueError, match="cannot use weights"):
        Weighted(A)(B, weights=VALUES["weights"])


@pytest.mark.parametrize(
    ("base", "settings"),
    [(ts.SCSA, {}), (ts.SCSAFIT, {}), (ts.SCSAFIT, {"stages": 2, "iters": 2})],
)
def test_a_subclass_may_mean_other_things_by_transform_and_groups(base, settings):
    class Own(base):
        def __init__(self):
            super().__init__(A, lam=0.1, **settings)
            self.transform, self.groups = nn.Tanh(), 4

    assert Own().groups == 4
    assert torch.equal(Own()(B), base(A, lam=0.1, **settings)(B))


@pytest.mark.parametrize("layer", LAYERS)
def test_other_keywords_are_refused(layer):
    for name in ("lambda_", "tol"):
        with pytest.raises(TypeError, match=f"{name} cannot be given in a call"):
            LAYERS[layer](A)(B, **{name: 0.1})


def test_any_assigned_setting_is_used_or_refused():
    exact, unrolled = LAYERS["exact"](A, lam=0.1), LAYERS["unrolled"](A)
    exact.max_iter = unrolled.max_iter = 2
    with pytest.warns(ts.ConvergenceWarning, match="max_iter=2"):
        exact(B)
    with pytest.raises(ValueError, match="cannot use max_iter"):
        unrolled(B)


@pytest.mark.parametrize("layer", ["exact", "unrolled", "in a frame"])
def test_a_noise_level_that_lam_would_override_is_refused(layer):
    with pytest.raises(ValueError, match="noise_std would have no effect"):
        LAYERS[layer](A, lam=0.1)(B, noise_std=0.1)


@pytest.mark.parametrize(("layer", "name"), [pair for pair in PAIRS if pair[1] != "x0"])
def test_a_value_out_of_range_is_an_error(layer, name):
    net = LAYERS[layer](A, **{name: nn.Parameter(VALUES[name].clone())})
    for bad in (-0.5, torch.tensor(torch.nan)):
        with pytest.raises(ValueError, match=f"{name} holds {float(bad)}"):
            net(B, **{name: bad})
    getattr(net, name).data[1] = -0.5
    with pytest.raises(ValueError, match=f"{name} holds -0.5"):
        net(B)


@pytest.mark.parametrize("kept_positive", [False, True])
def test_training_cannot_make_lam_negative_unnoticed(kept_positive):
    net = ts.SCSAFIT(A, stages=4, iters=4, lam=nn.Parameter(torch.tensor(0.05)))
    if kept_positive:
        parametrize.register_parametrization(net, "lam", nn.Softplus())
    first, optimiser = net.lam.item(), torch.optim.Adam(net.parameters(), 0.02)
    with contextlib.nullcontext() if kept_positive else pytest.raises(ValueError, match="lam"):
        for _ in range(10):
            optimiser.zero_grad()
            (net(B) @ A.T - B).square().sum().backward()
            optimiser.step()
    assert (0 < net.lam < first) == kept_positive


def test_a_value_out_of_range_is_noticed_under_a_tracer():
    torch.compiler.reset()
    net, lam = ts.SCSAFIT(A, stages=1, iters=1), torch.tensor([0.1, -0.1, 0.2], dtype=DOUBLE)
    compiled = torch.compile(net, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(B, lam=lam.abs()), net(B, lam=lam.abs()))
    with pytest.raises(RuntimeError, match="lam is negative"):
        compiled(B, lam=lam)
    x = torch.vmap(lambda b, lam: net(b, lam=lam))(B, lam)
    assert x[1].isnan().all()
    torch.testing.assert_close(x[::2], net(B[::2], lam=lam[::2]))


@pytest.mark.parametrize("layer", FIXED_DEPTH)
def test_a_call_with_settings_reads_nothing_on_the_host(layer):
    net, given = LAYERS[layer](A), {name: VALUES[name] for name in USABLE[layer]}
    with HostReads() as reads:
        net(B, **given)
    assert not reads.calls
    on_meta = {name: value.to("meta") for name, value in given.items()}
    assert net.to("meta")(B.to("meta"), **on_meta).is_meta


def by_assignment(owner, name):
    setattr(owner, name, OTHER.clone())


def by_loading(owner, name):
    owner.load_state_dict({name: OTHER}, strict=False)


def in_place(owner, name):
    getattr(owner, name).copy_(OTHER)


def through_data(owner, name):
    getattr(owner, name).data.copy_(OTHER)


def by_swapping_data(owner, name):
    getattr(owner, name).data = OTHER.clone()


def through_numpy(owner, name):
    getattr(owner, name).numpy()[:] = OTHER.numpy()


WAYS = [by_assignment, by_loading, in_place, through_data, by_swapping_data, through_numpy]


def holder(net):
    return (net, "A") if torch.is_tensor(net.A) else (net.A, "matrix")


@pytest.mark.parametrize("wrap", [torch.clone, ops.Dense])
@pytest.mark.parametrize("layer", LAYERS)
def test_no_way_of_replacing_a_leaves_the_old_one(layer, wrap):
    told = {"noise_std": 0.1}
    expected = LAYERS[layer](wrap(OTHER), **told)(B)
    for replace in WAYS:
        net = LAYERS[layer](wrap(A), **told)
        net(B)
        replace(*holder(net))
        assert torch.equal(net(B), expected), replace.__name__


@pytest.mark.parametrize(
    ("layer", "wrap"),
    [("SCSANet", torch.clone), ("unrolled", torch.clone), ("unrolled", ops.Dense)],
)
def test_nor_does_any_under_compile(layer, wrap):
    torch.compiler.reset()
    net, expected = LAYERS[layer](wrap(A)), LAYERS[layer](wrap(OTHER))(B)
    compiled, first = torch.compile(net, fullgraph=True, backend="eager"), net(B)
    for replace in WAYS:
        setattr(*holder(net), A.clone())
        net(B)
        torch.testing.assert_close(compiled(B), first)
        replace(*holder(net))
        torch.testing.assert_close(compiled(B), expected, msg=replace.__name__)


@pytest.mark.parametrize("layer", ["unrolled", "SCSANet"])
def test_functional_calls_each_see_their_own_matrix(layer):
    net = LAYERS[layer](A)
    matrices = torch.stack([make_matrix(32, 64, seed=k, dtype=DOUBLE) for k in range(40)])

    def call(matrix):
        return functional_call(net, {"A": matrix.clone()}, (B,))

    expected = LAYERS[layer](matrices[:, None])(B)
    torch.testing.assert_close(torch.stack([call(matrix) for matrix in matrices]), expected)
    torch.testing.assert_close(torch.vmap(call)(matrices), expected)
    with forward_ad.dual_level():
        call(forward_ad.make_dual(OTHER, A))
    assert torch.equal(net(B), LAYERS[layer](A)(B))


@pytest.mark.parametrize("layer", ["SCSA", "unrolled", "SCSANet"])
def test_a_replaced_part_of_an_operator_is_seen(layer):
    net = LAYERS[layer](ops.Dense(A) @ ops.DCT(64))
    net(B)
    net.A.right = ops.Wavelet(64)
    assert torch.equal(net(B), LAYERS[layer](ops.Dense(A) @ ops.Wavelet(64))(B))
    net.A = ops.Mask(torch.arange(64) < 32)
    net(B)
    net.A.indices.data += 7
    assert torch.equal(net(B), LAYERS[layer](ops.Mask(torch.arange(7, 39), 64))(B))


@pytest.mark.parametrize("layer", ["unrolled", "SCSANet"])
def test_an_unchanged_matrix_is_factored_once(layer, monkeypatch):
    net = LAYERS[layer](A)
    monkeypatch.delattr(torch.linalg, "svd")
    monkeypatch.delattr(torch.linalg, "eigvalsh")
    assert net(B).isfinite().all()


@pytest.mark.parametrize("name", ["unrolled", "SCSANet"])
def test_an_assigned_a_is_read_as_the_constructor_reads_it(name):
    A, b, _ = make_problem(12, 20, 2, batch=3, dtype=DOUBLE)
    layer = LAYERS[name](A)
    for new in (A.flip(0).numpy(), A.flip(1).to_sparse(), 2 * A, ops.Dense(-A), nn.Parameter(A)):
        layer.A = new
        torch.testing.assert_close(layer(b), LAYERS[name](new)(b))
    with pytest.raises(ValueError, match=r"A has shape \(20,\)"):
        layer.A = A[0]
    torch.testing.assert_close(layer(b), LAYERS[name](A)(b))
