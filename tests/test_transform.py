"""`transform=`: signals that are sparse in a tight frame."""

import copy
import pickle

import numpy as np
import pytest
import pywt
import scipy.fft
import torch

import torch_scsa as ts
from tests.pictures import (
    OPERATORS,
    SHAPE,
    assert_directional_derivatives,
    draw,
    heartbeat,
    measure,
    picture,
    problem,
    random_mask,
    snr,
    tikhonov,
)
from torch_scsa import operators as ops
from torch_scsa.engine import _chunks
from torch_scsa.operators import _strips

FRAME = ops.LocalDCT(SHAPE)
DOUBLE = torch.float64


def recording(n=48, m=96, dtype=DOUBLE):
    A, x = draw(n, m, dtype=dtype) / n**0.5, heartbeat(2 * m, DOUBLE)[::2].to(dtype)
    return A, A @ x + 0.005 * draw(n, dtype=dtype, seed=1), x, ops.LocalDCT(m, size=8)


@pytest.mark.parametrize("name", OPERATORS)
def test_it_beats_the_best_linear_estimate_told_the_noise_or_not(name):
    A, b, x, level = problem(name)
    linear = tikhonov(A, b, x)
    for noise_std in (None, level):
        solution = ts.solve(A, b, transform=FRAME, noise_std=noise_std)
        assert solution.converged
        assert snr(solution.x, x) > linear + 0.5
        residual = (A(solution.x) - b).norm()
        assert (solution.residual_norm - residual).abs() < 1e-5 * b.norm()


def test_a_recording_gains_over_its_wavelet_coefficients():
    A, x, W = draw(80, 256), heartbeat(), ops.Wavelet(256, "sym6")
    framed = ts.solve(A, A @ x, transform=ops.LocalDCT(256)).x
    assert snr(framed, x) > snr(W(ts.solve(W.adjoint(A), A @ x).x), x) + 2


@pytest.mark.parametrize("level", [0.02, 0.2])
def test_an_unknown_noise_level_costs_little(level):
    x, A = picture(), ops.Mask(torch.ones(40, 48) > 0)
    b, W = measure(A, x, level), ops.LocalDCT(x.shape)
    blind, told = (snr(ts.solve(A, b, transform=W, noise_std=s).x, x) for s in (None, level))
    assert blind > max(told - 1, snr(A.adjoint(b), x) + 1)


@pytest.mark.parametrize("name", ["denoising", "blur", "coils"])
def test_it_reports_its_route_and_the_noise_that_it_inferred(name):
    A, b, _, level = problem(name)
    for noise_std in (None, level):
        solution = ts.solve(A, 1000 * b, transform=FRAME, noise_std=noise_std and 1000 * noise_std)
        assert solution.route == ts.Route.FRAME
        assert 0.75 < solution.noise_std / (1000 * level) < 1.25


def test_chunks_change_neither_the_answer_nor_its_gradient(monkeypatch):
    A, b, _, W = recording()
    stack, rows = torch.stack([A, 2 * A])[:, None].requires_grad_(), torch.stack([b, -b, b.flip(0)])

    def results():
        x = ts.solve(stack, rows, transform=W, lam=0.03).x
        return x, torch.autograd.grad(x.square().sum(), stack)

    whole = results()
    monkeypatch.setattr(_chunks, "_CPU_CHUNK", 1)
    torch.testing.assert_close(results(), whole)


def test_an_infinite_sigma_spoils_no_gradient():
    A, b, _, W = recording(dtype=torch.float32)
    A = (1e-3 * A).requires_grad_()
    ts.solve(A, 1e-3 * b, transform=W, sigma_min=np.inf).x.square().sum().backward()
    assert A.grad.isfinite().all()


def test_without_noise_orthogonal_rows_are_met_exactly():
    A, b, *_ = problem("fourier")
    torch.testing.assert_close(A(ts.solve(A, b, transform=FRAME, noise_std=0).x), b)


@pytest.mark.parametrize("W", [ops.Wavelet(128, "db2"), ops.DCT(128)], ids=["wavelet", "dct"])
def test_a_signal_that_is_sparse_in_a_basis_is_recovered(W):
    c = ts.problems.make_signals(3, 128, 6) + 50 * W.coarse_mask()
    A = draw(64, 128)
    found, fine = W.adjoint(ts.solve(A, W(c) @ A.T, transform=W).x), ~W.coarse_mask()
    assert snr(found * fine, c * fine) > 40


@pytest.mark.parametrize("penalty", ["exponential", "rational"])
@pytest.mark.parametrize("sigma", [0.5, np.inf])
def test_a_basis_and_orthogonal_rows_give_the_papers_objective(sigma, penalty):
    x, W = heartbeat(128, DOUBLE), ops.Wavelet(128, "db2")
    A = 3 * torch.linalg.qr(draw(128, 90, dtype=DOUBLE)).Q.T
    given = {"lam": 0.3, "sigma_min": sigma, "tol": 1e-11, "options": ts.Options(penalty=penalty)}
    found = ts.solve(A, A @ x, transform=W, **given)
    paper = ts.solve(W.adjoint(A), A @ x, method="fit", weights=~W.coarse_mask(), **given)
    torch.testing.assert_close(found.x, W(paper.x), atol=1e-6, rtol=0)
    assert (float(found.lam), float(found.sigma)) == (0.3, sigma)


def test_the_answer_is_a_fixed_point_of_the_documented_iteration():
    """In NumPy and SciPy, for rows that are orthogonal but not known to be."""
    x, keep, size = heartbeat(60, DOUBLE), random_mask(60), 5
    A, b = 2 * torch.eye(60, dtype=DOUBLE)[keep], 2 * x[keep]
    found = ts.solve(A, b, transform=ops.LocalDCT(60, size=size), lam=0.4, tol=1e-12)
    y = torch.where(keep, x, found.x).numpy()
    places = np.lib.stride_tricks.sliding_window_view(np.pad(np.arange(60), 2, "symmetric"), size)
    c = scipy.fft.dct(y[places], norm="ortho")
    c[:, 1:] = ts.scsa_threshold(c[:, 1:], 0.4 / (2 * 4), float(found.sigma))
    z = np.bincount(places.ravel(), scipy.fft.idct(c, norm="ortho").ravel()) / size
    np.testing.assert_allclose(found.x, z, atol=1e-9)


def test_settled_is_near_the_limit():
    A, b, x, _ = problem("inpainting")
    settled, limit = (ts.solve(A, b, transform=FRAME, tol=tol) for tol in (None, 1e-6))
    assert limit.n_iter > settled.n_iter
    assert snr(settled.x, limit.x) > snr(settled.x, x) + 10


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize(("gain", "size"), [(1e-12, 1e20), (3e9, 7e-15)])
def test_units_do_not_matter(gain, size, told):
    A, b, _, W = recording(dtype=torch.float32)
    plain = ts.solve(A, b, transform=W, noise_std=0.005 if told else None)
    noise_std = 0.005 * gain * size if told else None
    scaled = ts.solve(gain * A, gain * size * b, transform=W, noise_std=noise_std)
    assert snr(scaled.x / size, plain.x) > 70
    torch.testing.assert_close(scaled.lam / gain / gain / size, plain.lam, rtol=1e-3, atol=0)


def test_an_offset_does_not_matter():
    A, b, *_ = problem("inpainting")
    plain, lifted = (ts.solve(A, b.double() + k, transform=FRAME).x - k for k in (0, 1000))
    assert snr(lifted, plain) > 50


def test_rows_of_zeros_are_no_measurements():
    x, keep = picture(*SHAPE), random_mask(SHAPE, 0.7)
    noisy = x + 0.1 * draw(*SHAPE)
    product = ts.solve(ops.FromFunction(lambda v: v * keep, SHAPE), noisy * keep, transform=FRAME)
    assert snr(product.x, x) > snr(ts.solve(ops.Mask(keep), noisy[keep], transform=FRAME).x, x) - 1


def test_samples_do_not_depend_on_their_batch_mates():
    A, b, x, W = recording()
    stack = torch.stack([A, 100 * A.flip(0), A, A])
    rows = torch.stack([b, stack[1] @ x, 0 * b, b * torch.nan])
    with pytest.warns(ts.ConvergenceWarning, match="1 of 4 samples hold NaN"):
        batch = ts.solve(stack, rows, transform=W)
    assert batch.status.tolist() == [0, 0, 0, ts.Status.NONFINITE_INPUT]
    assert not batch.x[2].any()
    assert (batch.route[3], batch.n_iter[3]) == (ts.Route.NONE, 0)
    assert batch.noise_std[3].isnan()
    assert batch.x[3].isnan().all()
    for k in range(2):
        alone = ts.solve(stack[k], rows[k], transform=W)
        torch.testing.assert_close(batch.x[k], alone.x)
        assert batch.n_iter[k] == alone.n_iter


def test_shapes_and_dtypes():
    x = torch.stack([picture(9, 11), picture(9, 11).flip(0)])
    A, W = draw(150, 2 * 9 * 11), ops.LocalDCT(x.shape, size=4)
    b = (A @ x.flatten()).expand(3, 1, -1)
    solution = ts.solve(A.numpy(), b, transform=W, noise_std=[[0], [0], [1.0]])
    assert (solution.x.shape, solution.lam.shape) == ((3, 1, 2, 9, 11), (3, 1))
    assert snr(solution.x[0], solution.x[1]) > 100
    assert snr(solution.x[0, 0], x) > snr(solution.x[2, 0], x)
    assert ts.solve(A, b[:0], transform=W).x.shape == (0, 1, 2, 9, 11)
    assert ts.solve(A.half(), b.half(), transform=W).x.dtype == torch.float16


def test_a_common_phase_passes_through():
    A, b, _, W = recording()
    turned = ts.solve(A, (0.6 + 0.8j) * b, transform=W, lam=0.03).x
    torch.testing.assert_close(turned, (0.6 + 0.8j) * ts.solve(A, b, transform=W, lam=0.03).x)


def test_strips_do_not_change_the_answer(monkeypatch):
    A, b, *_ = problem("coils")
    whole = ts.solve(A, b.cdouble(), transform=FRAME).x
    monkeypatch.setattr(_strips, "_ON_CPU", 1)
    torch.testing.assert_close(ts.solve(A, b.cdouble(), transform=FRAME).x, whole)


def test_exact_deblurring_settles():
    image = torch.nn.functional.avg_pool2d(torch.tensor(pywt.data.camera())[None] / 255, 8)[0]
    A = ops.Convolution(torch.ones(5, 5) / 25, image.shape, mode="circular")
    frame = ops.LocalDCT(image.shape)
    exact = ts.solve(A, A(image), transform=frame, noise_std=0.0, max_iter=1000)
    assert exact.converged
    assert ts.metrics.nmse(exact.x, image) < ts.metrics.nmse(A(image), image) - 15


@pytest.mark.filterwarnings("error:fused=True runs eagerly for these shapes")
@pytest.mark.parametrize("dtype", [DOUBLE, torch.complex128])
def test_a_fused_threshold_changes_nothing(dtype):
    A, b, _, W = recording(dtype=dtype)
    found = [ts.solve(A, b, transform=W, fused=f).x for f in (False, True)]
    torch.testing.assert_close(*found)
    assert ts.solve(A, b.requires_grad_(), transform=W, fused=True).x.requires_grad


@pytest.mark.parametrize("size", [4, 5])
def test_any_tight_frame_serves_at_any_scale(size):
    A, b, *_ = recording()
    W = ops.LocalDCT(96, size=size)
    own = ops.FromFunction(lambda c: 3 * W(c), W.in_shape, adjoint=lambda x: 3 * W.adjoint(x))
    own.coarse_mask = W.coarse_mask
    own.column_norms = lambda: 3 * W._norms(b).expand(W.in_shape)
    torch.testing.assert_close(*(ts.solve(A, b, transform=frame).x for frame in (own, W)))


def test_a_matrix_serves_as_a_frame():
    A, b, x, _ = recording()
    basis = ops.Wavelet(96, "db3")(torch.eye(96, dtype=DOUBLE)).T
    shifts = torch.cat([basis.roll(k, 0) for k in range(8)], 1)
    one, eight = (snr(ts.solve(A, b, transform=W).x, x) for W in (basis, shifts))
    assert eight > one > snr(A.pinverse() @ b, x) + 10


def test_a_solve_that_runs_out_says_so_and_can_be_continued():
    A, b, _, W = recording()
    with pytest.warns(ts.ConvergenceWarning, match="max_iter=3 .* of the threshold"):
        early = ts.solve(A, b, transform=W, lam=0.02, max_iter=3)
    assert (early.status, early.n_iter) == (ts.Status.MAX_ITER, 3)
    full = ts.solve(A, b, transform=W, lam=0.02, tol=1e-7)
    again = ts.solve(A, b, transform=W, lam=0.02, tol=1e-7, x0=full.x)
    assert again.n_iter < full.n_iter
    assert snr(again.x, full.x) > 80


def test_an_answer_out_of_range_is_a_breakdown():
    A, b, _, W = recording(dtype=torch.float32)
    with pytest.warns(ts.ConvergenceWarning, match="overflowed"):
        assert ts.solve(1e-20 * A, 1e30 * b, transform=W).status == ts.Status.BREAKDOWN


@pytest.mark.parametrize("dtype", [DOUBLE, torch.complex128])
def test_gradients_with_nothing_given(dtype):
    A, b, _, W = recording(dtype=dtype)
    assert_directional_derivatives(lambda A, b: ts.solve(A, b, transform=W).x, A, b, step=1e-8)


@pytest.mark.parametrize("penalty", ["exponential", "rational"])
@pytest.mark.parametrize("names", [("noise_std",), ("lam",), ("lam", "sigma_min")])
@pytest.mark.slow
def test_gradients_in_the_settings(names, penalty):
    (A, b, _, W), options = recording(), ts.Options(penalty=penalty)

    def solve(A, b, *values):
        given = dict(zip(names, values, strict=True))
        return ts.solve(A, b, transform=W, options=options, **given).x

    values = torch.tensor([0.03, 0.2], dtype=DOUBLE)[: len(names)]
    assert_directional_derivatives(solve, A, b, *values, step=1e-8)


def test_a_bad_sample_spoils_no_gradient_of_its_batch_mates():
    A, b, _, W = recording()
    rows = torch.stack([b, b * torch.nan, 0 * b, b.flip(0)])
    with pytest.warns(ts.ConvergenceWarning, match="hold NaN"):
        ts.solve(A.requires_grad_(), rows, transform=W).x[0].square().sum().backward()
    alone = torch.func.grad(lambda A: ts.solve(A, b, transform=W).x.square().sum())(A.detach())
    torch.testing.assert_close(A.grad, alone)


@pytest.mark.slow
def test_gradients_at_a_tight_tolerance_and_to_an_operator():
    x, W = picture(10, 12, DOUBLE), ops.LocalDCT((10, 12), size=3)

    def solve(kernel, b):
        A = ops.Convolution(kernel, x.shape)
        return ts.solve(A, b, transform=W, lam=0.01, tol=1e-12).x

    kernel = torch.tensor([[0.1, 0.2], [0.5, 0.2]], dtype=DOUBLE)
    assert_directional_derivatives(solve, kernel, x + 0.02 * draw(10, 12), step=1e-7)


@pytest.mark.parametrize("layer", [ts.SCSA, ts.SCSAFIT])
def test_the_exact_layers_are_solve(layer):
    A, b, _, W = recording()
    made = layer(A.float(), transform=W, noise_std=0.005).double()
    expected = ts.solve(made.A, b, transform=W, noise_std=0.005).x
    for twin in (made, copy.deepcopy(made), pickle.loads(pickle.dumps(made))):
        assert torch.equal(twin(b), expected)
    assert made.solve(b).converged


@pytest.mark.parametrize("name", ["inpainting", "coils", "gaussian"])
def test_unrolled_it_comes_near_the_solver(name):
    A, b, x, level = problem(name)
    net = ts.SCSAFIT(A, stages=8, iters=4, transform=FRAME, noise_std=level)
    iterates = net.iterates(b)
    assert iterates.shape == (8, *SHAPE)
    assert torch.equal(iterates[-1], net(b))
    assert snr(iterates[-1], x) > snr(ts.solve(A, b, transform=FRAME, noise_std=level).x, x) - 1


def test_unrolled_it_learns_every_factor_and_reads_no_value():
    A, b, x, W = recording(dtype=torch.float32)
    net = ts.SCSAFIT(A, stages=3, iters=2, transform=W, learn=("lam", "step", "sigma", "momentum"))
    before, optimiser = snr(net(b), x), torch.optim.Adam(net.parameters(), 0.1)
    for _ in range(10):
        optimiser.zero_grad()
        ts.metrics.nmse(net(b), x).backward()
        optimiser.step()
    assert all(p.all() for p in net.parameters()), "each starts at 0"
    assert snr(net(b), x) > before + 1
    assert net.iterates(b.expand(0, -1)).shape == (3, 0, 96)
    assert net.to("meta")(b.to("meta")).shape == (96,)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"transform": draw(96, 200)}, "not a tight frame.*A @ D"),
        ({"transform": ops.LocalDCT(96).H}, "not a tight frame.*transform.H"),
        ({"transform": torch.zeros(96, 96)}, "not a tight frame"),
        ({"transform": ops.LocalDCT((8, 8))}, r"shape \(8, 8\), but A takes \(96,\)"),
        ({"method": "lp"}, "'lp' takes no transform"),
        ({"method": "it"}, "'it' takes no transform"),
        ({"weights": 2.0}, "weights is not supported"),
        ({"joint": True}, "joint is not supported"),
        ({"options": ts.Options(c=0.5)}, "options.c is not supported"),
        ({"noise_std": -1}, "noise_std holds -1"),
    ],
)
def test_refusals(settings, message):
    A, b, _, W = recording()
    settings = {"transform": W, **settings}
    with pytest.raises(ValueError, match=message):
        ts.solve(A, b, **settings)
    with pytest.raises(ValueError, match=message):
        ts.SCSA(A, **settings)


def test_bad_operators_are_refused():
    A, b, _, W = recording()
    with pytest.raises(TypeError, match="LocalDCT"):
        ts.solve(A, b, transform="dct")
    with pytest.raises(ValueError, match="NaN"):
        ts.solve(A / 0, b, transform=W)
    with pytest.raises(ValueError, match="adjoint"):
        ts.solve(ops.FromFunction(lambda x: x @ A.T, 96, adjoint=lambda y: -y @ A), b, transform=W)
    with pytest.raises(ValueError, match=r"shape \(28, 24\), but A takes \(24, 28\)"):
        ts.solve(*problem("blur")[:2], transform=ops.LocalDCT((28, 24)))
