"""Operators that keep every sample, and masks of more than two axes."""

import numpy as np
import pytest
import torch

from tests.pictures import coil_maps, draw, random_mask
from torch_scsa import operators as ops

SHAPE, MAPS = (6, 5), coil_maps((6, 5), 3)
STACK = random_mask((4, *SHAPE))


def spectrum(x, axes=(-2, -1)):
    return torch.from_numpy(np.fft.fftn(x.numpy(), axes=axes, norm="ortho")).cfloat()


CASES = {
    "identity": (lambda: ops.Mask(shape=SHAPE), lambda x: x),
    "fourier": (lambda: ops.Fourier(shape=SHAPE), spectrum),
    "coils": (lambda: ops.Sense(MAPS), lambda x: spectrum(MAPS * x)),
    "frames": (lambda: ops.Fourier(STACK, ndim=2), lambda x: spectrum(x)[STACK]),
    "volume": (lambda: ops.Fourier(STACK, ndim=3), lambda x: spectrum(x, (0, 1, 2))[STACK]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CASES)
def test_values_adjoint_and_norms(name):
    A, reference = CASES[name][0](), CASES[name][1]
    x = draw(*A.in_shape, dtype=torch.cfloat)
    torch.testing.assert_close(A(x), reference(x))
    ops.check_adjoint(A)
    columns = A(torch.eye(x.numel()).reshape(-1, *x.shape)).flatten(1)
    torch.testing.assert_close(A.column_norms().flatten(), columns.norm(dim=1))


@pytest.mark.filterwarnings("error")
def test_a_stack_of_masks_is_a_volume_but_not_silently():
    with pytest.warns(UserWarning, match=r"ndim=3.*Fourier\(shape=\(6, 5\)\).*row_weights"):
        A = ops.Fourier(STACK)
    x = draw(*STACK.shape)
    assert torch.equal(A(x), ops.Fourier(STACK, STACK.shape)(x))
    assert torch.equal(A(x), ops.Sense(torch.ones(1, *STACK.shape), STACK)(x)[0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (ops.Fourier, "or shape alone"),
        (lambda: ops.Fourier(STACK, ndim=4), "ndim is 4"),
        (lambda: ops.Sense(MAPS, STACK), r"Sense\(maps\) .* row_weights"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
