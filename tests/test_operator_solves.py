"""Every solver and layer recovers signals through every kind of operator."""

import math

import numpy as np
import pylops
import pytest
import pywt
import scipy.sparse
import scipy.sparse.linalg
import torch

import torch_scsa as ts
from torch_scsa import operators as ops
from torch_scsa.problems import make_matrix, make_signals

NOISE_STD = 1e-3
IMAGE = (16, 16)


def generator():
    return torch.Generator().manual_seed(100)


# Each gives A, the same map as a matrix built without it, and the shapes of x and b.


def scipy_sparse():
    matrix = make_matrix(64, 128) * (torch.rand(64, 128, generator=generator()) < 0.25)
    matrix /= matrix.norm(dim=0)  # the paper's λ assumes unit columns
    return scipy.sparse.csr_array(matrix.numpy()), matrix, (128,), (64,)


def scipy_operator():
    matrix = make_matrix(64, 128)
    return scipy.sparse.linalg.aslinearoperator(matrix.numpy()), matrix, (128,), (64,)


def pylops_operator():
    matrix = make_matrix(128, 256)
    transpose = pylops.Transpose(IMAGE, (1, 0), dtype="float32")
    A = pylops.MatrixMult(matrix.numpy(), dtype="float32") @ transpose
    return A, matrix.reshape(128, *IMAGE).mT.flatten(1), IMAGE, (128,)


def fourier():
    keep = torch.rand(IMAGE, generator=generator()) < 0.5
    line = np.fft.fft(np.eye(16), norm="ortho")
    matrix = torch.tensor(np.kron(line, line), dtype=torch.complex64)[keep.flatten()]
    return ops.Fourier(keep), matrix, IMAGE, (len(matrix),)


def convolution():
    kernel = torch.tensor([0.1, -0.3, 0.8, 0.5, 0.1])
    matrix = np.stack([np.convolve(spike, kernel.numpy(), "same") for spike in np.eye(128)], 1)
    return ops.Convolution(kernel, 128), torch.tensor(matrix).float(), (128,), (128,)


def matrix_times_wavelet():
    matrix, W = make_matrix(128, 256), ops.Wavelet(IMAGE, "db2", levels=2)
    atoms = W(torch.eye(256).reshape(256, *IMAGE)).flatten(1)
    return matrix @ W, matrix @ atoms.T, IMAGE, (128,)


SOLVERS = {
    "auto": lambda A, b: ts.solve(A, b).x,
    "fit": lambda A, b: ts.solve(A, b, method="fit", noise_std=NOISE_STD).x,
    "SCSA": lambda A, b: ts.SCSA(A, noise_std=NOISE_STD)(b),
    "SCSAFIT": lambda A, b: ts.SCSAFIT(A, noise_std=NOISE_STD, stages=10, iters=12)(b),
    "SCSANet": lambda A, b: ts.SCSANet(A)(b),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "build",
    [scipy_sparse, scipy_operator, pylops_operator, fourier, convolution, matrix_times_wavelet],
)
def test_recovers_signals_in_their_own_shape(build, solver):
    A, matrix, in_shape, out_shape = build()
    x = make_signals(6, matrix.shape[1], 6, "rademacher", seed=100, dtype=matrix.dtype)
    b = ts.problems.measure(matrix, x, noise_std=NOISE_STD, seed=100)
    with torch.no_grad():
        found = SOLVERS[solver](A, b.reshape(2, 3, *out_shape))
    assert found.shape == (2, 3, *in_shape)
    assert found.dtype == x.dtype
    # Least squares on the true support gives about 60 dB.
    assert ts.metrics.snr(found.reshape(x.shape), x).min() > 45


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_image_needs_no_batch(solver):
    A, matrix, *_ = matrix_times_wavelet()
    x = make_signals(1, 256, 6, "rademacher", seed=101)[0]
    found = SOLVERS[solver](A, ts.problems.measure(matrix, x, noise_std=NOISE_STD))
    torch.testing.assert_close(found, x.reshape(IMAGE), atol=0.02, rtol=0)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("library", ["torch", "scipy"])
def test_a_wrong_adjoint_is_named(library, solver):
    matrix, other = make_matrix(20, 40), make_matrix(20, 40, seed=1)
    if library == "torch":
        A = ops.FromFunction(lambda x: x @ matrix.T, 40, adjoint=lambda y: y @ other)
    else:
        A = scipy.sparse.linalg.LinearOperator(
            (20, 40), matvec=matrix.numpy().dot, rmatvec=other.numpy().T.dot, dtype=np.float32
        )
    with pytest.raises(ValueError, match="adjoint"):
        SOLVERS[solver](A, matrix[:, 0])


# So little memory that no operator is factored as a matrix, yet a convolution's own inverse fits.
UNFORMED = ts.Options(memory_limit=2**21)


def matrix_of(A, dtype):
    size = math.prod(A.in_shape)
    return A(torch.eye(size, dtype=dtype).reshape(size, *A.in_shape)).flatten(1).T


def stationarity(matrix, b, solution, weights=1.0, nonneg=False):
    """Each sample's largest subgradient over λ, from the definition of the objective."""
    norms, x = matrix.norm(dim=0), solution.x.flatten(1)
    lam, sigma = solution.lam[:, None], solution.sigma[:, None]
    pull = 2 * (b.flatten(1) - x @ matrix.T) @ matrix.conj() / norms / lam
    held = weights * x.sgn() * (-x.abs() * norms / sigma).exp()
    entering = pull.relu() if nonneg else pull.abs()
    return torch.where(x != 0, (pull - held).abs(), entering - weights).amax(1)


def dictionary(shape, dtype, count=3):
    """Smooth kernels of unequal norms, and four noisy signals."""
    kernels = torch.randn(count, *[4] * len(shape), dtype=dtype, generator=generator()).cumsum(-1)
    kernels = kernels * torch.logspace(-1, 1, count).reshape(-1, *[1] * len(shape))
    A = ops.Convolution(kernels, shape, mode="circular")
    x = make_signals(4, math.prod(A.in_shape), 8, dtype=dtype).reshape(4, *A.in_shape)
    b = A(x / A.column_norms())
    return A, b + 0.01 * torch.randn(b.shape, dtype=dtype, generator=generator())


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(15,), (6, 9)])
def test_a_circular_convolution_diagonalises_its_gram_matrix(shape, dtype):
    A, _ = dictionary(shape, dtype)
    basis, values = A._row_spectrum(A.column_norms(), dtype)
    matrix, U = matrix_of(A, dtype), matrix_of(basis, dtype)
    matrix = matrix / matrix.norm(dim=0)
    torch.testing.assert_close(U @ U.mH, torch.eye(len(U), dtype=dtype))
    torch.testing.assert_close(U * values.flatten() @ U.mH, matrix @ matrix.mH)


@pytest.mark.parametrize(
    ("dtype", "settings"),
    [
        (torch.float32, {}),
        (torch.complex64, {}),
        (torch.float64, {"nonneg": True}),
        (torch.float32, {"weights": torch.linspace(0.5, 2, 720).reshape(3, 15, 16)}),
    ],
)
def test_convolutional_coding_reaches_the_lasso_sooner_than_descent(dtype, settings):
    A, b = dictionary((15, 16), dtype)
    given = {"lam": 0.05, "sigma_min": math.inf, "options": UNFORMED, **settings}
    solution = ts.solve(A, b, **given)
    weights = settings["weights"].flatten() if "weights" in settings else 1.0
    assert solution.converged.all()
    gap = stationarity(matrix_of(A, dtype), b, solution, weights, "nonneg" in settings)
    assert gap.max() < 0.041
    wrapped = ops.Mask(shape=A.out_shape) @ A
    assert solution.n_iter.sum() < ts.solve(wrapped, b, **given).n_iter.sum()


class Smear(ops.Operator):
    """A user's circular blur, which may supply its spectrum, times a factor."""

    def __init__(self, shape, supplied=None):
        super().__init__(shape, shape)
        self.supplied = supplied

    def forward(self, x):
        for axis in range(-len(self.in_shape), 0):
            x = 3 * sum(0.8**k * x.roll(k, axis) for k in range(6))
        return x

    def row_spectrum(self):
        if self.supplied is None:
            return None
        basis, spike = ops.Fourier(shape=self.out_shape).H, torch.zeros(self.in_shape)
        spike.view(-1)[0] = 1
        values = torch.fft.fftn(self(spike)).abs().square().reshape(basis.in_shape)
        return self.supplied(basis, values)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("shape", [(401,), (20, 21)])
def test_a_supplied_spectrum_reaches_the_lasso_sooner(shape, dtype):
    A = Smear(shape, lambda *pair: pair)
    b = A(make_signals(3, math.prod(shape), 12, dtype=dtype).reshape(3, *shape))
    given = {"lam": 0.05, "sigma_min": math.inf, "options": UNFORMED}
    solution = ts.solve(A, b, **given)
    assert solution.converged.all()
    assert stationarity(matrix_of(A, dtype), b, solution, 1.0, False).max() < 0.041
    assert solution.n_iter.sum() < ts.solve(Smear(shape), b, **given).n_iter.sum()


@pytest.mark.parametrize(
    ("supplied", "message"),
    [
        (lambda U, values: (U, 2 * values), "A·Aᴴ = U"),
        (lambda U, values: (ops.DCT(64), values), "A·Aᴴ = U"),
        (lambda U, values: (ops.FromFunction(lambda x: 2 * x, 64), values / 4), "U·Uᴴ = I"),
        (lambda U, values: (U, values[:33]), "must return"),
        (lambda U, values: values, "must return"),
    ],
)
def test_a_wrong_spectrum_is_refused(supplied, message):
    with pytest.raises(ValueError, match=message):
        ts.solve(Smear((64,), supplied), torch.ones(64))


def test_a_lasso_and_a_concave_sample_share_a_batch():
    A, b = dictionary((15, 16), torch.float64)
    sigma = torch.tensor([math.inf, 0.1, math.inf, 0.1])
    together = ts.solve(A, b, lam=0.05, sigma_min=sigma, options=UNFORMED)
    assert stationarity(matrix_of(A, b.dtype), b, together).max() < 0.041
    for k in range(2):
        alone = ts.solve(A, b[k], lam=0.05, sigma_min=sigma[k], options=UNFORMED)
        torch.testing.assert_close(alone.x, together.x[k])


def test_convolutional_coding_says_when_it_runs_out():
    A, b = dictionary((15, 16), torch.float32)
    with pytest.warns(ts.ConvergenceWarning):
        solution = ts.solve(A, b, lam=0.05, sigma_min=math.inf, max_iter=6, options=UNFORMED)
    assert not solution.converged.any()


def test_gradients_reach_parametrised_kernels_as_they_do_through_the_matrix():
    A, b = dictionary((15, 16), torch.float64)
    A = ops.Convolution(torch.nn.Parameter(A.kernels), (15, 16), mode="circular")
    torch.nn.utils.parametrize.register_parametrization(A, "kernels", torch.nn.Tanh())
    given = {"lam": 0.3, "sigma_min": math.inf, "tol": 1e-10}
    losses = (
        ts.solve(A, b, options=UNFORMED, **given).x.square().sum(),
        ts.solve(matrix_of(A, b.dtype), b.flatten(1), **given).x.square().sum(),
    )
    ours, expected = (torch.autograd.grad(loss, list(A.parameters())) for loss in losses)
    torch.testing.assert_close(ours, expected, rtol=1e-4, atol=1e-4)


def test_a_layer_follows_kernels_that_change():
    A, b = dictionary((15, 16), torch.float32)
    layer = ts.SCSA(A, lam=0.05, sigma_min=math.inf, options=UNFORMED)
    layer(b)
    A.kernels.copy_(A.kernels.flip(-1))
    expected = ts.solve(A, b, lam=0.05, sigma_min=math.inf, options=UNFORMED).x
    torch.testing.assert_close(layer(b), expected)


@pytest.mark.parametrize(
    ("dtype", "settings"),
    [
        (torch.float64, {}),
        (torch.complex128, {}),
        (torch.float64, {"nonneg": True}),
        (torch.float64, {"weights": torch.linspace(0.8, 1.2, 4000).double()}),
    ],
)
def test_working_sets_are_stationary_on_all_columns_whatever_the_batch(dtype, settings):
    kept = torch.rand(400, 4000, generator=generator()) < torch.linspace(0.03, 0.1, 4000)
    matrix = make_matrix(400, 4000, dtype=dtype) * kept
    x = torch.cat([make_signals(1, 4000, s, "rademacher", dtype=dtype) for s in (3, 20)])
    x = x.abs() if "nonneg" in settings else x
    b, A = ts.problems.measure(matrix, x, noise_std=1e-4), ops.Sparse(matrix.to_sparse())
    solution = ts.solve(A, b, options=UNFORMED, **settings)
    assert solution.converged.all()
    weights = settings.get("weights", 1.0)
    assert stationarity(matrix, b, solution, weights, "nonneg" in settings).max() < 0.041
    assert ts.metrics.snr(solution.x, x).min() > 50
    torch.testing.assert_close(ts.solve(A, b[0], options=UNFORMED, **settings).x, solution.x[0])


def small_photograph():
    return torch.nn.functional.avg_pool2d(torch.tensor(pywt.data.aero())[None] / 255, 8)[0]


def test_mri_takes_the_lasso_for_a_photograph_and_a_concave_penalty_for_a_sparse_image():
    f, W = torch.fft.fftfreq(64), ops.Wavelet((64, 64), "sym4", levels=2)
    order = torch.rand(64, 64, generator=generator()) * (torch.hypot(f[:, None], f) + 0.02) ** 2
    A, weights = ops.Fourier(order <= order.quantile(0.3)) @ W, ~W.coarse_mask()
    natural = W.adjoint(small_photograph())
    large = (natural * weights).abs() > (natural * weights).abs().quantile(0.98)
    x = torch.stack([natural, natural * (large | ~weights)])
    b = A(x) + 0.005 * torch.randn(2, *A.out_shape, dtype=torch.complex64, generator=generator())

    def errors(**settings):
        solution = ts.solve(A, b, weights=weights, **settings)
        return (solution.x - x).flatten(1).norm(dim=1), solution.sigma

    error, sigma = errors()
    lassos = [errors(lam=lam, sigma_min=math.inf)[0] for lam in (0.1, 0.03, 0.01, 0.003)]
    tuned = torch.stack(lassos).amin(0)
    assert sigma.isinf().tolist() == [True, False]
    assert error[0] < 1.06 * tuned[0]
    assert error[1] < 0.7 * tuned[1]


def test_wavelets_that_a_blur_hides_do_not_fill_with_noise():
    image, W = small_photograph(), ops.Wavelet((64, 64), "sym4", levels=2)
    taps = torch.exp(-(torch.arange(-4.0, 5) ** 2) / 4)
    blur = ops.Convolution(torch.outer(taps, taps) / taps.sum() ** 2, (64, 64))
    b = blur(image) + 0.01 * torch.randn(64, 64, generator=generator())
    x = ts.solve(blur @ W, b, weights=~W.coarse_mask(), options=UNFORMED).x
    assert (W(x) - image).norm() < (b - image).norm()


def test_a_full_centre_of_k_space_does_not_make_messages_swing():
    frequency = torch.fft.fftfreq(64)
    centre = torch.hypot(frequency[:, None], frequency) < 0.12
    A = ops.Fourier(centre | (torch.rand(64, 64, generator=generator()) < 0.21))
    x = make_signals(32, 64 * 64, 0.015).view(32, 64, 64)
    b = A(x)
    solution = ts.solve(A, b + 0.01 * torch.randn(b.shape, dtype=b.dtype, generator=generator()))
    assert ts.metrics.nmse(solution.x, x) < -30
    # A sample that is left to the Lasso's path takes over ten times the usual count.
    assert solution.n_iter.max() < 3 * solution.n_iter.median()
