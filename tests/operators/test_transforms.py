"""Options of the sampling, convolution, cosine and wavelet operators."""

import sys

import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.signal
import torch

from torch_scsa import operators as ops


def draw(*shape):
    return np.random.default_rng(0).standard_normal(shape)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", ["haar", "db2", "db3", "sym6", "coif3", "db20"])
@pytest.mark.parametrize(("shape", "levels"), [((512,), 9), ((148,), 2), ((24, 80), 3)])
def test_wavelet_equals_pywavelets(name, shape, levels):
    x = draw(*shape)
    expected, bands = pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", levels))
    W = ops.Wavelet(shape, name, levels=levels)
    np.testing.assert_allclose(W.adjoint(torch.tensor(x)), expected, atol=1e-13)
    np.testing.assert_allclose(W(torch.tensor(expected)), x, atol=1e-10)
    coarse = np.zeros(shape, bool)
    coarse[bands[0]] = True
    np.testing.assert_array_equal(W.coarse_mask(), coarse)


def test_default_depth_respects_the_filter_and_the_size():
    assert ops.Wavelet(512, "sym6").levels == pywt.dwt_max_level(512, "sym6")
    assert ops.Wavelet((512, 100), pywt.Wavelet("haar")).levels == 2


def test_leading_axes_of_the_shape_are_channels():
    x = torch.tensor(draw(3, 8, 16))
    for make in ops.DCT, lambda shape, **kw: ops.Wavelet(shape, "haar", **kw):
        torch.testing.assert_close(make((3, 8, 16))(x), make((8, 16))(x))
        torch.testing.assert_close(make((3, 8, 16), ndim=1)(x), make(16)(x))


def test_half_precision_does_not_spoil_constants():
    x = torch.tensor(draw(16))
    for A in ops.Wavelet(16, "db2"), ops.DCT(16):
        expected = A(x)
        assert torch.equal(A.half()(x), expected)


def test_missing_pywavelets_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pywt", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[wavelets\]"'):
        ops.Wavelet(8)


@pytest.mark.parametrize("shape", [(1,), (128,), (1000,), (129, 7), (6, 200)])
def test_dct_equals_scipy(shape):
    x, D = draw(*shape), ops.DCT(shape)
    np.testing.assert_allclose(D(torch.tensor(x)), scipy.fft.idctn(x, norm="ortho"), atol=1e-13)
    np.testing.assert_allclose(D.H(torch.tensor(x)), scipy.fft.dctn(x, norm="ortho"), atol=1e-13)


def test_indices_keep_their_order_and_may_be_negative():
    x = draw(3, 4, 5)
    coordinates = np.array([[2, -1, 0], [0, 0, 0], [-2, 3, 4]])
    expected = np.fft.fftn(x, norm="ortho")[tuple(coordinates.T)]
    np.testing.assert_allclose(ops.Fourier(coordinates, x.shape)(torch.tensor(x)), expected)
    np.testing.assert_array_equal(ops.Mask([41, 7], x.shape)(torch.tensor(x)), x.flat[[41, 7]])
    np.testing.assert_array_equal(ops.Mask((x > 0) * 1.0)(torch.tensor(x)), x[x > 0])


def convolve(x, kernel, mode):
    if mode != "circular":
        return scipy.signal.convolve(x, kernel, mode, method="direct")
    axes, centre = tuple(range(x.ndim)), (np.array(kernel.shape) - 1) // 2
    return sum(v * np.roll(x, tap - centre, axes) for tap, v in np.ndenumerate(kernel))


@pytest.mark.parametrize(
    ("taps", "shape", "mode"),
    [
        *[
            (taps, shape, mode)
            for taps, shape in [((4,), (11,)), ((7,), (7,)), ((3, 2), (5, 7))]
            for mode in ("same", "full", "valid", "circular")
        ],
        ((9,), (4,), "same"),
        ((9,), (4,), "full"),
    ],
)
def test_convolution_modes(taps, shape, mode):
    kernel = draw(*taps)
    A = ops.Convolution(kernel, shape, mode=mode)
    spikes = np.eye(np.prod(shape)).reshape(-1, *shape)
    columns = np.stack([convolve(spike, kernel, mode) for spike in spikes])
    np.testing.assert_allclose(A(torch.tensor(spikes)), columns, atol=1e-13)
    columns = columns.reshape(len(spikes), -1)
    y = draw(*A.out_shape)
    np.testing.assert_allclose(A.adjoint(torch.tensor(y)).ravel(), columns @ y.ravel(), atol=1e-13)
    np.testing.assert_allclose(A.column_norms().ravel(), np.linalg.norm(columns, axis=1))
    assert A.squared_norm() >= np.linalg.norm(columns, 2) ** 2


@pytest.mark.parametrize("mode", ["same", "full", "valid", "circular"])
@pytest.mark.parametrize(
    ("taps", "shape", "stride"), [((4,), (5,), (3,)), ((3, 2), (4, 3), (2, 1)), ((2,), (4,), (1,))]
)
def test_convolution_with_channels_and_stride(taps, shape, stride, mode):
    kernels = draw(3, 2, *taps)
    A = ops.Convolution(kernels, shape, mode=mode, stride=stride)
    short = mode in ("full", "valid")

    def reference(x):
        spread = np.zeros(
            [3] + [n * s - short * (s - 1) for n, s in zip(shape, stride, strict=True)]
        )
        spread[(..., *(slice(None, None, s) for s in stride))] = x
        return [sum(convolve(spread[k], kernels[k, c], mode) for k in range(3)) for c in range(2)]

    spikes = np.eye(3 * np.prod(shape)).reshape(-1, 3, *shape)
    columns = np.stack([reference(spike) for spike in spikes])
    np.testing.assert_allclose(A(torch.tensor(spikes)), columns, atol=1e-13)
    columns = columns.reshape(len(spikes), -1)
    y = draw(*A.out_shape)
    np.testing.assert_allclose(A.adjoint(torch.tensor(y)).ravel(), columns @ y.ravel(), atol=1e-13)
    np.testing.assert_allclose(A.column_norms().ravel(), np.linalg.norm(columns, axis=1))
    exact = np.linalg.norm(columns, 2) ** 2
    assert exact <= A.squared_norm() <= (1 + 1e-9 if mode == "circular" else np.inf) * exact


def test_a_full_convolution_is_torchs_transposed_one():
    kernels, x = torch.tensor(draw(4, 3, 6, 5)), torch.tensor(draw(2, 4, 7, 8))
    A = ops.Convolution(kernels, (7, 8), mode="full", stride=2)
    torch.testing.assert_close(A(x), torch.nn.functional.conv_transpose2d(x, kernels, stride=2))


def test_a_convolution_pickled_without_a_stride_has_stride_one():
    A, x = ops.Convolution(draw(2, 3), 8), torch.tensor(draw(2, 8))
    expected = A(x), A.column_norms(), A.squared_norm()
    del A.stride
    torch.testing.assert_close((A(x), A.column_norms(), A.squared_norm()), expected)


def test_columns_that_see_only_a_faint_tail_have_accurate_norms():
    kernel = np.exp(-(np.linspace(-4, 4, 9) ** 2)).astype("f4")
    columns = np.stack([np.convolve(spike, kernel, "valid") for spike in np.eye(20)])
    norms = ops.Convolution(kernel, 20, mode="valid").column_norms()
    np.testing.assert_allclose(norms, np.linalg.norm(columns, axis=1), rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ops.Wavelet(15), "divisible by 2"),
        (lambda: ops.Wavelet(24, levels=4), "divisible by 16"),
        (lambda: ops.Wavelet(16, levels=0), "positive integer"),
        (lambda: ops.Wavelet(16, "bior2.2"), "not orthogonal"),
        (lambda: ops.Wavelet(16, "dmey"), "not orthogonal"),
        (lambda: ops.Wavelet(16, "morl"), "unknown wavelet"),
        (lambda: ops.DCT(8, ndim=2), "ndim must be"),
        (lambda: ops.DCT((8, 0)), "positive sizes"),
        (lambda: ops.DCT(8.0), "tuple of ints"),
        (lambda: ops.Mask([0, 2, 5]), "give shape too"),
        (lambda: ops.Mask([False, False]), "at least one"),
        (lambda: ops.Mask([True, False], 3), "the mask has shape"),
        (lambda: ops.Fourier([1, -3], 4), "distinct"),
        (lambda: ops.Fourier([1, 4], 4), "outside shape"),
        (lambda: ops.Fourier([0.5], 4), "integers"),
        (lambda: ops.Fourier([[0, 1, 2]], (4, 4)), r"coordinates, \(k, 2\)"),
        (lambda: ops.Convolution([1.0, np.nan], 8), "NaN or inf"),
        (lambda: ops.Convolution([1.0, 2.0], (8, 8)), "kernels must be"),
        (lambda: ops.Convolution([1.0, 2.0], 8, mode="wrap"), "mode must be"),
        (lambda: ops.Convolution([1.0, 2.0], 8, stride=0), "stride must hold"),
        (lambda: ops.Convolution([1.0, 2.0], 8, stride=(2, 2)), "one for each"),
        (lambda: ops.Convolution(np.ones(9), 8, mode="circular"), "no longer than"),
    ],
)
def test_bad_arguments_are_explained(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ops.LocalDCT((5, 40)), "5×40, is smaller than the window of 6"),
        (lambda: ops.LocalDCT((3, 500)), "takes ndim=1"),
        (lambda: ops.LocalDCT(20, size=1), "size is 1"),
        (lambda: ops.LocalDCT(20, size=2.5), "size is 2.5"),
        (lambda: ops.LocalDCT((8, 8, 8, 8), ndim=4), "ndim must be 1, 2 or 3"),
        (lambda: ops.STFT(100, 441), "size is 441; pass a positive multiple of 4"),
        (lambda: ops.STFT(0), "length must hold"),
        (lambda: ops.Sense(torch.ones(4, 6, 2), torch.ones(4, 6) > 0), r"\(coils, \*shape\)"),
        (lambda: ops.Sense(torch.ones(2, 4, 6), torch.ones(4, 5)), r"\(coils, \*shape\)"),
        (lambda: ops.Sense(torch.ones(4), torch.ones(4) > 0), r"maps has shape \(4,\)"),
    ],
)
def test_local_dct_and_sense_refuse_what_does_not_fit(make, message):
    with pytest.raises(ValueError, match=message):
        make()
