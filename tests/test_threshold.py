import math
from functools import partial
from unittest import mock

import mpmath
import numpy as np
import pyproximal
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.fx.experimental.proxy_tensor import make_fx

from torch_scsa import lambertw, scsa_threshold
from torch_scsa._base.survivors import Survivors
from torch_scsa.objective._penalty import PENALTIES

BOUNDS = [(torch.float64, 1e-12), (torch.float32, 1e-5)]
double = lambda *values: [torch.tensor(v, dtype=torch.float64) for v in values]  # noqa: E731
sizes = st.floats(1e-3, 1e3)


def exact(v, lam, sigma):
    with mpmath.workdps(60):
        u, lam, sigma = map(mpmath.mpf, (abs(v), lam, sigma))
        z = -lam / sigma * mpmath.exp(-u / sigma)
        if z < -1 / mpmath.e:
            return 0.0
        x = u + sigma * mpmath.lambertw(z).real
        keep = x > 0 and (x - u) ** 2 / 2 - lam * sigma * mpmath.expm1(-x / sigma) < u**2 / 2
        return math.copysign(float(x), v) if keep else 0.0


def cost(x, v, lam, sigma):
    return (x - v) ** 2 / 2 - lam * sigma * np.expm1(-np.abs(x) / sigma)


@pytest.mark.parametrize(("dtype", "bound"), BOUNDS)
def test_matches_mpmath_over_sixteen_decades(dtype, bound):
    rng = np.random.default_rng(0)
    lam = 10 ** rng.uniform(-3, 3, 3000)
    sigma = lam * 10 ** rng.uniform(-8, 8, 3000)
    edge = np.minimum(lam, np.sqrt(2 * lam * sigma))
    v = edge * 10 ** rng.uniform(-0.3, 1.5, 3000) * rng.choice([-1, 1], 3000)
    v, lam, sigma = (torch.tensor(t, dtype=dtype) for t in (v, lam, sigma))
    expected = torch.tensor(list(map(exact, *(t.tolist() for t in (v, lam, sigma)))), dtype=float)
    assert ((scsa_threshold(v, lam, sigma) - expected).abs() / v.abs()).max() < bound


@pytest.mark.parametrize(("dtype", "bound"), BOUNDS)
def test_matches_mpmath_at_the_branch_point(dtype, bound):
    near = [0.0, *np.logspace(math.log10(torch.finfo(dtype).eps), -0.5, 14)]
    cases = [
        (0.7 * (1 + du), 0.7, 0.7 * (1 + s * ds)) for du in near for ds in near for s in (1, -1)
    ]
    v, lam, sigma = torch.tensor(cases, dtype=dtype).T
    expected = torch.tensor(list(map(exact, *(t.tolist() for t in (v, lam, sigma)))), dtype=float)
    assert ((scsa_threshold(v, lam, sigma) - expected).abs() / v).max() < bound


@given(st.floats(-1e3, 1e3), sizes, sizes)
def test_no_grid_point_costs_less(v, lam, sigma):
    x = float(scsa_threshold(*double(v, lam, sigma)))
    best = cost(np.linspace(0, v, 20001), v, lam, sigma).min()
    assert cost(x, v, lam, sigma) <= best + 1e-12 * v * v


@given(st.floats(0.05, 5), st.floats(0.05, 5))
def test_is_as_good_as_pyproximal(lam, sigma):
    v = np.linspace(-8, 8, 81)
    theirs = pyproximal.ETP(-lam * sigma * math.expm1(-1 / sigma), 1 / sigma).prox(v, 1.0)
    ours = scsa_threshold(v, lam, sigma).numpy()
    assert (cost(ours, v, lam, sigma) <= cost(theirs, v, lam, sigma) + 1e-12).all()
    if lam < sigma:
        np.testing.assert_allclose(ours, theirs, atol=1e-7)


@given(sizes, sizes, sizes, st.integers(-40, 40))
def test_is_odd_shrinking_monotone_and_scale_free(u, lam, sigma, power):
    v, lam, sigma = double([u, 1.5 * u], lam, sigma)
    x, unit = scsa_threshold(v, lam, sigma), 2.0**power
    assert 0 <= x[0] <= x[1]
    assert (x <= v).all()
    assert torch.equal(scsa_threshold(-v, lam, sigma), -x)
    assert torch.equal(scsa_threshold(v * unit, lam * unit, sigma * unit), x * unit)


def test_infinite_sigma_is_the_soft_threshold(device):
    v = torch.linspace(-3, 3, 61, device=device)
    assert torch.equal(scsa_threshold(v, 0.7, math.inf), torch.nn.functional.softshrink(v, 0.7))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_derivatives_match_finite_differences(dtype):
    generator = torch.Generator().manual_seed(0)
    v = 3 * torch.randn(3, 8, dtype=dtype, generator=generator)
    inputs = [t.requires_grad_() for t in (v, *double([[0.3], [1.0], [2.5]], [0.4, 2.0] * 4))]
    assert torch.autograd.gradcheck(
        scsa_threshold, inputs, check_forward_ad=True, check_batched_grad=True
    )
    assert torch.autograd.gradgradcheck(scsa_threshold, inputs, check_fwd_over_rev=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize(
    "point",
    [(0, 1, 1), (2, 0, 1), (0, 0, 1), (2, 1, math.inf), (0, 0, math.inf), (1, 1, 1), (0, 0, 0)],
)
def test_edges_have_finite_values_and_two_finite_derivatives(point, dtype):
    v = torch.tensor(point[0], dtype=dtype, requires_grad=True)
    lam, sigma = (torch.tensor(p, dtype=dtype.to_real(), requires_grad=True) for p in point[1:])
    x = scsa_threshold(v, lam, sigma)
    first = torch.autograd.grad(x.real, (v, lam, sigma), create_graph=True)
    second = torch.autograd.grad(sum(g.real for g in first), (v, lam, sigma))
    assert all(t.isfinite() for t in (x, *first, *second))
    if point[1] == 0:
        assert first[0] == 1
    elif point[0] == 0:
        assert first[0] == 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("position", range(3))
def test_nan_in_gives_nan_out(position, dtype):
    inputs = [torch.tensor([0.0, 0.5, 2.0], dtype=dtype), torch.ones(3), torch.ones(3)]
    inputs[position] = inputs[position] * math.nan
    assert scsa_threshold(*inputs).isnan().all()


def test_complex_input_keeps_its_phase():
    v = torch.randn(50, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(
        scsa_threshold(v, 0.8, 0.3), v.sgn() * scsa_threshold(v.abs(), 0.8, 0.3)
    )


def test_vmap_over_any_argument():
    v, lam = torch.linspace(-3, 3, 7), torch.tensor([0.5, 1.0, 2.0])
    expected = scsa_threshold(v, lam[:, None], 0.8)
    torch.testing.assert_close(torch.vmap(lambda k: scsa_threshold(v, k, 0.8))(lam), expected)
    torch.testing.assert_close(torch.vmap(lambda u: scsa_threshold(u, lam, 0.8))(v), expected.T)
    slopes = torch.vmap(torch.func.grad(lambda u: scsa_threshold(u, 1.0, math.inf)))(v)
    assert torch.equal(slopes, (v.abs() > 1).float())


def test_compiles_without_a_graph_break():
    def both(v, lam):
        return scsa_threshold(v, lam, 0.6) + lambertw(v.abs())

    inputs = [torch.linspace(-3, 3, 40).requires_grad_(), torch.tensor(0.9, requires_grad=True)]
    results = [f(*inputs) for f in (both, torch.compile(both, fullgraph=True))]
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad(r.sum(), inputs) for r in results))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"lam.*-1"):
        scsa_threshold(torch.ones(3), -1, 1)
    with pytest.raises(ValueError, match="broadcast"):
        scsa_threshold(torch.ones(2, 3), torch.ones(2), 1)
    assert scsa_threshold(torch.ones(2), torch.tensor([-1.0, 0]), 1).isnan().tolist() == [
        True,
        False,
    ]


@pytest.mark.parametrize(("dtype", "bound"), [(torch.float64, 1e-14), (torch.float32, 2e-6)])
def test_lambertw_matches_mpmath(dtype, bound):
    z = torch.tensor([*-np.logspace(-30, -0.44, 200), *np.logspace(-30, 38, 300)], dtype=dtype)
    expected = torch.tensor([float(mpmath.lambertw(t).real) for t in z.tolist()], dtype=float)
    assert (lambertw(z) / expected - 1).abs().max() < bound


def test_lambertw_at_its_edges():
    z = torch.tensor([-0.37, -1 / math.e, 0, math.inf, math.nan], dtype=torch.float64)
    expected = torch.tensor([math.nan, -1, 0, math.inf, math.nan], dtype=torch.float64)
    torch.testing.assert_close(lambertw(z), expected, equal_nan=True)
    inside = torch.tensor([-0.3, 0.0, 0.5, 40.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambertw, inside, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambertw, inside)


def in_small_parts(v, lam, sigma, **settings):
    """So few entries at a time that each is computed."""
    parts = (t.flatten().split(1000) for t in torch.broadcast_tensors(v, lam, sigma))
    return torch.cat([scsa_threshold(*p, **settings) for p in zip(*parts, strict=True)]).view_as(v)


@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(), (40, 1), (200,), (40, 200)])
@pytest.mark.parametrize("ratio", [0, 0.5, 0.9, 1, 1.1, 5, 1e4])
def test_skipping_the_zeros_changes_no_value_or_derivative(ratio, shape, dtype, nonneg):
    generator = torch.Generator().manual_seed(0)
    v = torch.randn(200, 40, generator=generator, dtype=dtype).T
    lam = (1.5 + torch.rand(shape, generator=generator, dtype=dtype)) * max(ratio, 1) ** 0.5
    inputs = [t.clone().requires_grad_() for t in (v, lam, lam / ratio)]
    spread = Survivors.among_zeros
    with mock.patch.object(Survivors, "among_zeros", autospec=True, side_effect=spread) as spy:
        quick, slow = (f(*inputs, nonneg=nonneg) for f in (scsa_threshold, in_small_parts))
    assert spy.call_count == 1
    assert torch.equal(quick != 0, slow != 0)
    torch.testing.assert_close(quick, slow, rtol=0, atol=64 * torch.finfo(dtype).eps)
    gradients = (torch.autograd.grad(x.square().sum(), inputs) for x in (quick, slow))
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("penalty", PENALTIES.values())
def test_nothing_survives_in_the_dead_zone(penalty):
    lam, sigma = torch.ones(2001), torch.logspace(-12, 3, 2001)
    edge = penalty.dead_zone(lam, sigma, False)
    assert not penalty.shrink(edge, lam, sigma, False).any()
    assert penalty.shrink(1.4 * edge, lam, sigma, False).all()


def test_values_that_are_not_finite_are_not_skipped():
    v = torch.zeros(5000)
    v[:3] = torch.tensor([math.nan, math.inf, -math.inf])
    torch.testing.assert_close(scsa_threshold(v, 1, 2), v, equal_nan=True)


def test_a_default_device_does_not_stop_the_skipping():
    v = torch.zeros(5000)
    with torch.device("meta"):
        assert Survivors.may_pay(v)
        assert not scsa_threshold(v, 1, 2).any()


@pytest.mark.parametrize("tracer", ["compile", "make_fx", "vmap"])
def test_a_trace_does_not_keep_the_survivors_of_its_example(tracer):
    def function(v):
        return scsa_threshold(v, 1.6, 2.0, nonneg=True)

    example, v = torch.randn(2, 2, 5000, generator=torch.Generator().manual_seed(0))
    traced = {
        "compile": lambda: torch.compile(function, fullgraph=True, backend="aot_eager"),
        "make_fx": lambda: make_fx(function)(example),
        "vmap": lambda: torch.vmap(function),
    }[tracer]()
    traced(example)
    torch.testing.assert_close(traced(v), function(v))


@given(st.floats(-1e3, 1e3), sizes, sizes)
def test_no_positive_grid_point_costs_less_under_nonneg(v, lam, sigma):
    x = float(scsa_threshold(*double(v, lam, sigma), nonneg=True))
    best = cost(np.linspace(0, abs(v), 20001), v, lam, sigma).min()
    assert x >= 0
    assert cost(x, v, lam, sigma) <= best + 1e-12 * v * v


def test_nonneg_has_its_derivatives_and_refuses_complex_values():
    inputs = [t.requires_grad_() for t in double([-3.0, 0.2, 1.7, 4.0], 1.0, 1.5)]
    function = partial(scsa_threshold, nonneg=True)
    assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, inputs)
    with pytest.raises(ValueError, match="nonneg needs real values"):
        function(torch.ones(2, dtype=torch.complex64), 1, 1)
