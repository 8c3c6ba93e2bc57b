"""`nonneg`, `groups`, `joint` and `row_weights`, in the layers and with `transform=`."""

import pickle

import pytest
import torch

import torch_scsa as ts
from tests.checks import median_snr
from tests.pictures import (
    assert_directional_derivatives,
    coil_maps,
    draw,
    k_space_mask,
    measure,
    picture,
    random_mask,
    snr,
)
from tests.test_devices import HostReads
from torch_scsa import operators as ops
from torch_scsa.problems import make_matrix, make_signals

DOUBLE = torch.float64
UNROLLED = {
    "SCSAFIT": lambda A, depth=3, **k: ts.SCSAFIT(A, stages=depth, iters=depth, **k),
    "SCSANet": lambda A, depth=3, **k: ts.SCSANet(A, layers=depth, **k),
}
unrolled = pytest.mark.parametrize("build", UNROLLED.values(), ids=UNROLLED)
A, LABELS = make_matrix(24, 40, dtype=DOUBLE), torch.arange(40) * 7 % 120 // 9 * 5 - 10
B = (make_signals(6, 40, 4, dtype=DOUBLE).abs() @ A.T + 0.01 * draw(6, 24)).view(2, 3, 24)
PROFILE = 0.5 + draw(2, 3, 24, dtype=DOUBLE, seed=5).abs()
GAPS = PROFILE * random_mask(B.shape, 0.8)
EVERYTHING = {"nonneg": True, "groups": LABELS, "joint": True, "row_weights": GAPS}


def known_signals(name):
    """Too many non-zeros for 100×200 unless the setting is known."""
    values = draw(8, 4, 200)
    if name == "nonneg":
        return values.abs() * random_mask(values.shape, 0.28), True
    if name == "joint":
        return values * random_mask((8, 1, 200), 0.3), True
    labels = torch.arange(200) % 50
    return values * random_mask((8, 4, 50), 0.28)[..., labels], labels


@unrolled
@pytest.mark.parametrize("name", ["nonneg", "groups", "joint"])
def test_knowledge_recovers_what_is_lost_without_it(build, name):
    matrix, (x, value) = make_matrix(100, 200), known_signals(name)
    b = x @ matrix.T + 0.003 * draw(8, 4, 100, seed=1)
    plain, told = (build(matrix, 20, **given)(b) for given in ({}, {name: value}))
    assert median_snr(told, x) > max(25, median_snr(plain, x) + 10)
    if name == "nonneg":
        assert told.min() == 0
    else:
        members = (told if name == "joint" else told.view(32, 4, 50)) != 0
        assert torch.equal(members.any(1), members.all(1))


@pytest.mark.parametrize("names", [["nonneg"], ["groups"], ["joint"], list(EVERYTHING)], ids=str)
def test_a_deep_scsafit_ends_where_the_objective_is_stationary(names):
    given = {name: EVERYTHING[name] for name in names}
    net = ts.SCSAFIT(A, stages=2, iters=2500, lam=0.2, **given)
    # So wide a σ leaves the norm itself, whose optimality conditions need no σ.
    net.sigma_factor.low = net.sigma_factor.high = 1e12
    x, w = net(B), given.get("row_weights", 1)
    pull = 2 * (w**2 * (B - x @ A.T)) @ A
    pull = torch.where(x == 0, pull.relu(), pull) if "nonneg" in given else pull
    same = (LABELS[:, None] == LABELS if "groups" in given else torch.eye(40)).double()

    def norms(v):
        energy = v.square() @ same
        return (energy.sum(1, keepdim=True).expand_as(v) if "joint" in given else energy).sqrt()

    on = norms(x) > 0
    assert 0 < on.sum() < on.numel()
    torch.testing.assert_close(pull[on], 0.2 * (x / norms(x))[on], atol=2e-4, rtol=0)
    assert norms(pull)[~on].max() <= 0.2


@pytest.mark.parametrize("layer", [ts.SCSA, ts.SCSAFIT])
def test_the_exact_layers_are_solve(layer):
    method, b = "auto" if layer is ts.SCSA else "fit", B.where(GAPS > 0, torch.nan)
    expected = ts.solve(A, b, method=method, lam=0.2, **EVERYTHING).x
    net = layer(A, lam=0.2, **{**EVERYTHING, "row_weights": PROFILE})
    assert torch.equal(pickle.loads(pickle.dumps(net))(b, row_weights=GAPS), expected)


@unrolled
@pytest.mark.parametrize("weights", [PROFILE, PROFILE[0, 0], GAPS], ids=["each", "shared", "gaps"])
def test_row_weights_on_a_matrix_are_each_samples_own_problem(build, weights):
    w = weights.expand_as(B)
    found = build(A, noise_std=0.01)(B.where(w > 0, torch.nan), row_weights=weights)
    for x, b, own in zip(found.flatten(0, 1), B.flatten(0, 1), w.flatten(0, 1), strict=True):
        kept = own > 0
        torch.testing.assert_close(
            x, build((own[:, None] * A)[kept], noise_std=0.01)((own * b)[kept])
        )


SHAPE = (16, 20)
MASKS = torch.stack([k_space_mask(SHAPE, 0) | random_mask(SHAPE, s, seed=1) for s in (0.3, 0.5)])
MAPS, MATRIX = coil_maps(SHAPE, 3).cdouble(), draw(320, 320, dtype=DOUBLE)
# The whole operator, each sample's own, and the masks in the shape of b.
SAMPLED = {
    "pixels": (ops.Mask(shape=SHAPE), ops.Mask, MASKS),
    "fourier": (ops.Fourier(shape=SHAPE), ops.Fourier, MASKS),
    "flat fourier": (ops.Fourier(torch.ones(SHAPE) > 0), ops.Fourier, MASKS.flatten(1)),
    "coils": (ops.Sense(MAPS), lambda keep: ops.Sense(MAPS, keep), MASKS[:, None]),
    "matrix": (MATRIX, lambda keep: MATRIX[keep.flatten()], MASKS.flatten(1)),
}
FRAME = ops.LocalDCT(SHAPE, size=4)
FOR_IMAGES = {
    "solve": lambda A, **k: ts.SCSA(A, transform=FRAME, **k),
    "SCSAFIT": lambda A, **k: ts.SCSAFIT(A, stages=3, iters=3, transform=FRAME, **k),
    "SCSAConvNet": lambda A, **k: ts.SCSAConvNet(A, shape=SHAPE, pretrained=True, repeats=0, **k),
}
for_images = pytest.mark.parametrize("build", FOR_IMAGES.values(), ids=FOR_IMAGES)


def batch_and_loop(build, name, x):
    whole, own, masks = SAMPLED[name]
    b = whole @ x.flatten() if name == "matrix" else measure(whole, x, 0.01)
    with torch.no_grad():
        batch = build(whole)(b.where(masks, torch.nan), row_weights=masks)
        kept = [b[mask.expand_as(b)] for mask in masks]
        kept = [y.view(len(MAPS), -1) for y in kept] if name == "coils" else kept
        return batch, torch.stack([build(own(k))(y) for k, y in zip(MASKS, kept, strict=True)])


@for_images
@pytest.mark.parametrize("name", SAMPLED)
def test_a_mask_per_image_is_the_loop_over_their_own_operators(build, name):
    torch.testing.assert_close(*batch_and_loop(build, name, picture(*SHAPE, DOUBLE)))


@for_images
@pytest.mark.parametrize("name", ["matrix", "coils", "fourier"])
def test_a_noise_profile_per_image_is_the_loop_too(build, name):
    (whole, _, masks), x = SAMPLED[name], picture(*SHAPE, DOUBLE)
    whole, profiles = (
        ops.as_operator(whole, in_shape=SHAPE),
        masks * (0.5 + draw(*masks.shape).abs()),
    )
    b = measure(whole, x, 0.01)
    with torch.no_grad():
        batch = build(whole)(b.expand(2, *b.shape), row_weights=profiles)
        for found, w in zip(batch, profiles, strict=True):
            own = ops.FromFunction(lambda y, w=w: y * w, whole.out_shape) @ whole
            alone = build(own)(w * b)
            if name == "fourier":
                # The batch knows the rows to be orthogonal, where the loop takes a few CG steps.
                assert snr(found, x) > snr(alone, x) - 1
            else:
                torch.testing.assert_close(found, alone)


@unrolled
@pytest.mark.parametrize("name", ["fourier", "coils"])
def test_a_mask_per_sparse_signal_is_as_good_as_the_loop(build, name):
    x = make_signals(1, 320, 10, dtype=DOUBLE).view(SHAPE)
    batch, loop = batch_and_loop(lambda A: build(A, 8, noise_std=0.01), name, x)
    if name == "fourier":
        torch.testing.assert_close(batch, loop)
    for together, alone in zip(batch, loop, strict=True):
        assert snr(together, x) > max(snr(alone, x) - 1, 25)


@pytest.mark.parametrize("build", [*FOR_IMAGES.values(), *UNROLLED.values()])
def test_a_noise_profile_helps(build):
    sparse = build in UNROLLED.values()
    x = make_signals(1, 320, 10).view(SHAPE) if sparse else picture(*SHAPE)
    whole, levels = ops.Fourier(shape=SHAPE), torch.where(MASKS[1], 0.01, 0.3)
    b = whole(x) + levels * draw(*SHAPE, dtype=torch.cfloat)
    net = build(whole, 8) if sparse else build(whole)
    alike = net(b, noise_std=float(levels.square().mean().sqrt()))
    assert snr(net(b, row_weights=1 / levels, noise_std=1.0), x) > snr(alike, x) + 3


@for_images
def test_a_dark_image_gains_from_its_sign(build):
    x, matrix = (picture(*SHAPE, DOUBLE) - 0.45).relu(), MATRIX[:100]
    plain, told = (build(matrix, nonneg=flag)(matrix @ x.flatten()) for flag in (False, True))
    assert plain.min() < 0 == told.min()
    assert snr(told, x) > snr(plain, x)
    if build is not FOR_IMAGES["SCSAConvNet"]:
        assert snr(told, x) > snr(plain.relu(), x) + 0.5


@unrolled
@pytest.mark.parametrize("wrap", [torch.clone, ops.Dense])
@pytest.mark.parametrize(
    "names", [["nonneg"], ["groups"], ["joint"], list(EVERYTHING)[:3]], ids=str
)
def test_gradients(build, wrap, names):
    net, live = build(wrap(A), **{name: EVERYTHING[name] for name in names}), GAPS > 0

    def call(b, w, noise_std):
        return net(b.where(live, torch.nan), row_weights=w * live, noise_std=noise_std)

    assert_directional_derivatives(call, B, PROFILE, torch.tensor(0.1, dtype=DOUBLE), step=1e-7)


@pytest.mark.parametrize("build", [*FOR_IMAGES.values(), *UNROLLED.values()])
@pytest.mark.parametrize("name", ["pixels", "coils"])
def test_gradients_to_the_weights_of_an_operator(build, name):
    (whole, _, masks), x = SAMPLED[name], picture(*SHAPE, DOUBLE) - 0.3
    net, b = build(whole, nonneg=name == "pixels", noise_std=0.05), measure(whole, x, 0.02)
    profile = 1 + draw(*masks[1].shape, dtype=DOUBLE).abs()
    assert_directional_derivatives(
        lambda b, w: net(b, row_weights=w * masks[1]), b, profile, step=1e-8, rtol=1e-3
    )


def test_weights_may_be_one_for_each_group():
    names, numbers = LABELS.unique(return_inverse=True)
    net, weights = (
        UNROLLED["SCSAFIT"](A, groups=LABELS),
        torch.linspace(0.5, 2, len(names)).double(),
    )
    torch.testing.assert_close(net(B, weights=weights), net(B, weights=weights[numbers]))
    assert_directional_derivatives(lambda w: net(B, weights=w), weights)


@unrolled
def test_assigned_knowledge_is_used(build):
    net = build(A, groups=torch.arange(40) // 20)
    for name, value in EVERYTHING.items():
        setattr(net, name, value.numpy() if name == "groups" else value)
    assert torch.equal(net(B), build(A, **EVERYTHING)(B))
    net.groups = None
    assert torch.equal(net(B), build(A, **{**EVERYTHING, "groups": None})(B))


@unrolled
@pytest.mark.parametrize("wrap", [torch.clone, ops.Dense])
def test_a_set_does_not_depend_on_its_batch_mates(build, wrap):
    b, w = torch.cat([B, B]), torch.cat([GAPS, GAPS])
    b[2, 1], w[3] = torch.nan, 0
    net = build(wrap(A), joint=True)
    x = net(b, row_weights=w.requires_grad_())
    torch.testing.assert_close(x[1], net(B[1], row_weights=GAPS[1]))
    assert x[2].isnan().all()
    assert not x[3].any()
    assert torch.autograd.grad(x[[0, 3]].sum(), w)[0][[0, 1, 3]].isfinite().all()
    assert net(b[:0], row_weights=w[:0]).shape == (0, 3, 40)


@unrolled
@pytest.mark.parametrize("wrap", [torch.clone, ops.Dense])
def test_nothing_is_read_on_the_host(build, wrap):
    net = build(wrap(A), 2, noise_std=0.01, **EVERYTHING)
    with HostReads() as reads:
        net(B)
    assert not reads.calls
    assert net.to("meta")(B.to("meta")).shape == (2, 3, 40)


@unrolled
def test_it_is_still_one_graph(build):
    torch.compiler.reset()
    net, b = build(A, 1, noise_std=0.01, **EVERYTHING), B.clone().requires_grad_()
    results = [f(b) for f in (net, torch.compile(net, fullgraph=True, backend="eager"))]
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), b) for x in results))


@unrolled
@pytest.mark.parametrize(
    ("settings", "b", "message"),
    [
        ({"nonneg": True}, 1j * B, "nonneg needs a real x"),
        ({"groups": LABELS[:5]}, B, r"groups has shape \(5,\)"),
        ({"groups": LABELS + 0.5}, B, "not whole numbers"),
        ({"joint": True}, B[0, 0], "joint=True needs b of shape"),
        ({"row_weights": -PROFILE}, B, "row_weights holds -"),
        ({"row_weights": PROFILE[..., :5]}, B, "row_weights has shape"),
    ],
)
def test_refusals(build, settings, b, message):
    with pytest.raises(ValueError, match=message):
        build(A, **settings)(b)


@for_images
def test_refusals_for_images(build):
    whole, b = ops.Fourier(shape=SHAPE), torch.ones(SHAPE)
    with pytest.raises(ValueError, match="nonneg needs a real x"):
        build(whole, nonneg=True)(b)
    with pytest.raises(ValueError, match="row_weights holds -1"):
        build(whole)(b, row_weights=-b)
    for name, value in {"joint": True, "groups": b.long()}.items():
        net = build(whole)
        setattr(net, name, value)
        with pytest.raises(ValueError, match=f"cannot use {name}|{name} is not supported"):
            net(b)


@pytest.mark.parametrize("noise_std", [None, 0.01])
@pytest.mark.parametrize(
    "A",
    [ops.Sense(MAPS, MASKS[0]), ops.Sense(MAPS[:2], MASKS[0]), ops.Convolution(draw(3, 3), SHAPE)],
    ids=["tall", "wide", "square"],
)
def test_scsanet_converges_on_an_operator_with_weak_directions(A, noise_std):
    x = make_signals(1, 320, 10).view(SHAPE)
    assert snr(ts.SCSANet(A, noise_std=noise_std)(measure(A, x, 0.01)), x) > 18


def test_scsanet_settles_under_a_mask_with_a_dense_centre():
    A = ops.Fourier(k_space_mask((32, 32), 0.2))
    x = make_signals(16, 1024, 12).view(16, 32, 32)
    x[:, 8:10, 8:10] = 1
    assert ts.metrics.snr(ts.SCSANet(A)(measure(A, x, 0.01)).flatten(1), x.flatten(1)).min() > 25


def test_labels_beyond_any_integer_type_stay_apart():
    labels = torch.arange(12) // 3
    layer = ts.SCSANet(torch.eye(12), groups=labels * 2.0**70)
    assert torch.equal(layer.groups, labels)
