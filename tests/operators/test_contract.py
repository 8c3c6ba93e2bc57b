"""What every operator promises, each against an explicit matrix made without torch_scsa."""

import copy
import math
import pickle

import numpy as np
import pylops
import pytest
import pywt
import scipy.fft
import scipy.signal
import scipy.sparse
import torch
from scipy.sparse.linalg import aslinearoperator
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_scsa import operators as ops

RNG = np.random.default_rng(0)
REAL = RNG.standard_normal((5, 12))
COMPLEX = REAL + 1j * RNG.standard_normal((5, 12))
HOLES = (RNG.random((5, 12)) < 0.5) & (np.arange(12) != 3) & (np.arange(5) != 4)[:, None]
KEEP = RNG.random((4, 8)) < 0.5
KERNELS = RNG.standard_normal((2, 2, 3))
MAPS = RNG.standard_normal((3, 4, 8)) + 1j * RNG.standard_normal((3, 4, 8))


def cumsum(x):
    return x.cumsum(-1)


def spectrum(x):
    return torch.fft.fft(x)[..., :3]


def synthesis(c, name, levels):
    template = pywt.wavedecn(np.zeros(c.shape), name, "periodization", levels)
    bands = pywt.array_to_coeffs(c, pywt.coeffs_to_array(template)[1])
    return pywt.waverecn(bands, name, "periodization")


def fourier(x):
    return np.fft.fftn(x, norm="ortho")[KEEP]


def idct(c):
    return scipy.fft.idctn(c, norm="ortho")


def local_dct(c, shape):
    """From the DCT of each mirrored window. Each sample then has the same weight in all."""
    size, ndim = c.shape[-1], len(shape)
    places = np.pad(np.arange(math.prod(shape)).reshape(shape), size // 2, "symmetric")
    places = np.lib.stride_tricks.sliding_window_view(places, [size] * ndim)
    windows = scipy.fft.idctn(c, axes=range(-ndim, 0), norm="ortho") / size ** (ndim / 2)
    for axis in range(ndim * (size % 2 == 0)):
        np.moveaxis(windows, axis, 0)[[0, -1]] /= 2**0.5
    return np.bincount(places.ravel(), windows.ravel()).reshape(shape)


def stft(c, length):
    """From each windowed cosine and sine, one at a time."""
    size = 2 * (c.shape[1] - 1)
    t, signal = np.arange(size), np.zeros((len(c) + 3) * size // 4)
    for (window, k, part), value in np.ndenumerate(c):
        wave = np.cos(2 * np.pi * k * t / size + part * np.pi / 2) * np.sin(
            np.pi * (t + 0.5) / size
        )
        signal[window * size // 4 + t] += value * wave / (size * (1 + (2 * k % size == 0))) ** 0.5
    return signal[3 * size // 4 :][:length]


# Each case is a constructor and the same map in NumPy.
NATIVE = {
    "dense": (lambda: ops.Dense(REAL), REAL.dot),
    "dense complex": (lambda: ops.Dense(COMPLEX), COMPLEX.dot),
    "sparse": (lambda: ops.Sparse(torch.tensor(REAL * HOLES).to_sparse()), (REAL * HOLES).dot),
    "sparse complex": (
        lambda: ops.as_operator(scipy.sparse.csc_array(COMPLEX * HOLES)),
        (COMPLEX * HOLES).dot,
    ),
    "mask": (lambda: ops.Mask(KEEP), lambda x: x[KEEP]),
    "fourier": (lambda: ops.Fourier(KEEP), fourier),
    "convolution complex": (
        lambda: ops.Convolution(COMPLEX[0, :4], 9),
        lambda x: scipy.signal.convolve(x, COMPLEX[0, :4], "same"),
    ),
    "dictionary": (
        lambda: ops.Convolution(KERNELS, (3, 5), mode="full"),
        lambda x: sum(map(scipy.signal.convolve, x, KERNELS)),
    ),
    "strided channels": (
        lambda: ops.Convolution(REAL.reshape(5, 3, 4), 3, mode="full", stride=2),
        lambda x: sum(
            scipy.signal.convolve(row[None], channels)
            for row, channels in zip(np.kron(x, [1, 0])[:, :-1], REAL.reshape(5, 3, 4), strict=True)
        ),
    ),
    "dct": (lambda: ops.DCT((3, 4)), idct),
    "dct long": (lambda: ops.DCT(131), idct),
    "wavelet": (lambda: ops.Wavelet(24, "db3"), lambda c: synthesis(c, "db3", 2)),
    "local dct": (lambda: ops.LocalDCT((4, 5), size=3), lambda c: local_dct(c, (4, 5))),
    "local dct even": (lambda: ops.LocalDCT((2, 3), size=2), lambda c: local_dct(c, (2, 3))),
    "local dct channels": (
        lambda: ops.LocalDCT((2, 7), size=4, ndim=1),
        lambda c: np.stack([local_dct(channel, (7,)) for channel in c]),
    ),
    "stft": (lambda: ops.STFT(11, 8), lambda c: stft(c, 11)),
    "stft short channels": (
        lambda: ops.STFT((2, 2), size=12),
        lambda c: np.stack([stft(channel, 2) for channel in c]),
    ),
    "dct volume": (lambda: ops.DCT((2, 3, 4), ndim=3), idct),
    "wavelet volume": (
        lambda: ops.Wavelet((4, 8, 4), "haar", ndim=3),
        lambda c: synthesis(c, "haar", 2),
    ),
    "local dct volume": (
        lambda: ops.LocalDCT((2, 3, 4), size=2, ndim=3),
        lambda c: local_dct(c, (2, 3, 4)),
    ),
    "sense": (lambda: ops.Sense(MAPS, KEEP), lambda x: np.stack([fourier(m * x) for m in MAPS])),
    "fourier @ wavelet": (
        lambda: ops.Fourier(KEEP) @ ops.Wavelet((4, 8), "haar"),
        lambda c: fourier(synthesis(c, "haar", 2)),
    ),
    "array @ dct": (lambda: REAL @ ops.DCT((3, 4)), lambda c: REAL @ idct(c).ravel()),
    "dct @ tensor": (
        lambda: ops.DCT(5) @ torch.tensor(COMPLEX),
        lambda x: idct(COMPLEX @ x),
    ),
    "reshaped": (lambda: ops.as_operator(REAL, in_shape=(3, 4)), lambda x: REAL @ x.ravel()),
    "adjoint": (lambda: ops.Dense(COMPLEX).H, COMPLEX.conj().T.dot),
    "mask adjoint": (lambda: ops.Mask([2, 0], 3).H, lambda y: np.array([y[1], 0, y[0]])),
}
WRAPPED = {
    "function": (lambda: ops.FromFunction(cumsum, 6), np.cumsum),
    "function complex": (lambda: ops.FromFunction(spectrum, 6), lambda x: np.fft.fft(x)[:3]),
    "scipy": (lambda: ops.as_operator(aslinearoperator(REAL)), REAL.dot),
    "scipy complex": (lambda: ops.as_operator(aslinearoperator(COMPLEX)), COMPLEX.dot),
    "pylops": (
        lambda: ops.as_operator(pylops.Restriction((3, 4), [0, 2], axis=1)),
        lambda x: x[:, [0, 2]],
    ),
}
CASES = NATIVE | WRAPPED
every = pytest.mark.parametrize("name", CASES)
native = pytest.mark.parametrize("name", NATIVE)


def build(name):
    make, reference = CASES[name]
    A = make()
    basis = np.eye(math.prod(A.in_shape)).reshape(-1, *A.in_shape)
    assert reference(basis[0]).shape == A.out_shape
    return A, np.stack([reference(e).ravel() for e in basis], axis=1)


def draw(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(1))


def assert_acts_as(A, matrix, dtype, lead=(2,)):
    tol = 1e-13 if dtype in (torch.float64, torch.complex128) else 1e-5
    result_dtype = torch.promote_types(dtype, torch.complex64) if np.iscomplexobj(matrix) else dtype
    sides = (
        (A, A.in_shape, A.out_shape, matrix.T),
        (A.adjoint, A.out_shape, A.in_shape, matrix.conj()),
    )
    for apply, old, new, factor in sides:
        x = draw(*lead, *old, dtype=dtype)
        original = x.clone()
        result = apply(x)
        assert result.dtype == result_dtype
        assert torch.equal(x, original)
        expected = (x.numpy().reshape(*lead, len(factor)) @ factor).reshape(*lead, *new)
        np.testing.assert_allclose(result.numpy(), expected, atol=tol, rtol=0)
        assert result.shape == expected.shape


class Watch(TorchDispatchMode):
    """Collects every tensor that any torch operation takes or returns."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.seen += [t for t in tree_leaves((args, result)) if isinstance(t, torch.Tensor)]
        return result


class Normal(torch.nn.Module):
    def __init__(self, A):
        super().__init__()
        self.A = A

    def forward(self, x):
        return self.A.adjoint(self.A(x))


@every
def test_equals_its_matrix_in_every_dtype_and_batch_shape(name):
    A, matrix = build(name)
    for dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        for lead in [(), (2, 3), (0,), (2, 0)]:
            assert_acts_as(A, matrix, dtype, lead)


@every
def test_what_it_says_about_itself_is_true(name):
    A, matrix = build(name)
    exact = np.linalg.norm(matrix, 2) ** 2
    assert exact * (1 - 1e-12) <= A.squared_norm() <= 1.3 * exact
    if (gain := A.row_gain()) is not None:
        np.testing.assert_allclose(matrix @ matrix.conj().T, gain * np.eye(len(matrix)), atol=1e-12)
    if (norms := A.column_norms()) is not None:
        expected = np.linalg.norm(matrix, axis=0).reshape(A.in_shape)
        np.testing.assert_allclose(norms, expected, atol=1e-7)
    assert (A.dtype is not None and A.dtype.is_complex) == np.iscomplexobj(matrix)
    assert A.trusted == (name in NATIVE)
    assert ops.check_adjoint(A) < 1e-5


def test_structure_is_known_where_it_should_be():
    made = {name: make() for name, (make, _) in NATIVE.items()}
    orthogonal_rows = {name for name, A in made.items() if A.row_gain() == 1}
    local = {"local dct", "local dct even", "local dct channels", "local dct volume"}
    bases = {"dct", "dct long", "dct volume", "wavelet", "wavelet volume"}
    frames = {"stft", "stft short channels", *bases, *local}
    assert orthogonal_rows == {"mask", "fourier", "fourier @ wavelet", *frames}
    no_norms = {name for name, A in made.items() if A.column_norms() is None}
    assert no_norms == {"fourier @ wavelet", "array @ dct", "adjoint", *local}


@every
def test_gradients_in_the_input(name):
    A, _ = build(name)
    for apply, shape in (A, A.in_shape), (A.adjoint, A.out_shape):
        for dtype in (torch.float64, torch.complex128):
            x = draw(2, *shape, dtype=dtype).requires_grad_()
            assert torch.autograd.gradcheck(apply, x, fast_mode=True)


@every
def test_survives_copying_and_casting(name):
    A, matrix = build(name)
    for clone in copy.deepcopy(A).double(), pickle.loads(pickle.dumps(A)).to(torch.float64):
        assert_acts_as(clone, matrix, torch.float64)
    assert_acts_as(A.to(torch.float32).double(), matrix, torch.float32)


@native
def test_state_dict_restores_the_data(name):
    A, matrix = build(name)
    fresh, _ = build(name)
    for tensor in fresh.state_dict().values():
        tensor.zero_()
    fresh.load_state_dict(A.state_dict())
    assert_acts_as(fresh, matrix, torch.float64)


@every
def test_inference_mode_first_and_training_afterwards(name):
    with torch.inference_mode():
        A, matrix = build(name)
        assert_acts_as(A, matrix, torch.float64)
    x = draw(*A.in_shape, dtype=torch.complex128).requires_grad_()
    A(x).abs().square().sum().backward()
    expected = 2 * matrix.conj().T @ matrix @ x.detach().numpy().ravel()
    np.testing.assert_allclose(x.grad.ravel(), expected, atol=1e-11)


@every
def test_leaves_the_global_generator_alone(name):
    state = torch.get_rng_state()
    A, _ = build(name)
    assert A.squared_norm() == A.squared_norm()
    ops.check_adjoint(A)
    assert torch.equal(state, torch.get_rng_state())


@every
def test_a_wrong_shape_is_named(name):
    A, _ = build(name)
    with pytest.raises(ValueError, match=r"last dimensions are .* got \(2, 77\)"):
        A(torch.zeros(2, 77))


@native
def test_runs_on_another_device_without_the_cpu_or_float64(name):
    A, _ = build(name)
    x = torch.empty(2, *A.in_shape, device="meta")
    assert Normal(A)(x).is_meta
    A.to("meta", torch.float32)
    with Watch() as watch:
        assert Normal(A)(x).shape == x.shape
    assert {t.device.type for t in watch.seen} == {"meta"}
    assert not {t.dtype for t in watch.seen} & {torch.float64, torch.complex128}


@every
def test_gives_the_same_answer_on_every_device(name, device):
    A, matrix = build(name)
    x = draw(*A.in_shape, dtype=torch.float32)
    result = Normal(A.float().to(device))(x.to(device))
    assert result.device.type == device.type
    expected = matrix.conj().T @ matrix @ x.numpy().ravel()
    np.testing.assert_allclose(result.cpu().ravel(), expected, atol=1e-4)


@pytest.mark.parametrize("tracer", ["compile", "export"])
def test_traces_as_one_graph(tracer):
    class All(torch.nn.ModuleList):
        def forward(self, inputs):
            return [part(x) for part, x in zip(self, inputs, strict=True)]

    model = All(Normal(make()) for make, _ in NATIVE.values())
    inputs = [draw(2, *part.A.in_shape, dtype=torch.float32) for part in model]
    if tracer == "compile":
        traced = torch.compile(model, fullgraph=True, backend="eager")
    else:
        traced = torch.export.export(model, (inputs,)).module()
    inputs = [x.flip(-1) for x in inputs]
    torch.testing.assert_close(traced(inputs), model(inputs))
