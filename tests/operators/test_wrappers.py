"""Users' own maps and other libraries' objects, and the test that guards them."""

import copy
import subprocess
import sys

import numpy as np
import pylops
import pytest
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from torch import nn

from torch_scsa import operators as ops
from torch_scsa.operators._convert import is_operator


def draw(*shape, dtype=torch.float32):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


class Scaled(ops.Operator):
    def __init__(self, gains):
        super().__init__(gains.shape, gains.shape)
        self.gains = nn.Parameter(gains)

    def forward(self, x):
        return self.gains * x


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_subclass_gets_its_adjoint_from_autograd(mode):
    A = Scaled(draw(5, dtype=torch.complex64))
    with mode():
        y = draw(2, 5)
        result = A.adjoint(y)
        torch.testing.assert_close(result, A.gains.conj() * y)
    assert result.requires_grad == (mode is torch.enable_grad)
    assert not A.trusted


def test_a_derived_adjoint_is_differentiable_in_a_closure():
    def adjoint(matrix):
        return ops.FromFunction(lambda x: x @ matrix.T, 4).adjoint(draw(3, dtype=torch.float64))

    assert torch.autograd.gradcheck(adjoint, draw(3, 4, dtype=torch.float64).requires_grad_())


def test_a_module_is_registered_and_follows_casts():
    layer = nn.Conv1d(2, 3, 3, bias=False)
    A = ops.FromFunction(layer, (2, 8))
    assert A.out_shape == (3, 6)
    assert [id(p) for p in A.parameters()] == [id(layer.weight)]
    y = draw(4, 3, 6, dtype=torch.float64)
    expected = nn.functional.conv_transpose1d(y, layer.weight.double())
    torch.testing.assert_close(A.adjoint(y), expected, atol=1e-5, rtol=0)
    doubled = copy.deepcopy(A).double()
    assert (A.dtype, doubled.dtype) == (torch.float32, torch.float64)
    torch.testing.assert_close(doubled.adjoint(y), expected, atol=1e-13, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
def test_a_closure_is_called_in_its_own_dtype(dtype):
    matrix = draw(3, 4, dtype=dtype)
    A = ops.FromFunction(lambda x: x @ matrix.T, 4).double()
    assert A.dtype == dtype
    x = draw(4, dtype=torch.complex128)
    torch.testing.assert_close(A(x), matrix.to(x.dtype) @ x, atol=1e-5, rtol=0)


def test_a_callable_may_write_to_its_argument():
    A, x = ops.FromFunction(lambda x: x.mul_(2), 3), torch.ones(3)
    assert A(x).tolist() == A.adjoint(x).tolist() == [2, 2, 2]
    assert x.tolist() == [1, 1, 1]


def test_a_declared_row_gain_is_propagated_and_verified():
    def doubled(gain):
        return ops.FromFunction(lambda x: 2 * x[:, ::2], 8, row_gain=gain) @ ops.DCT(8)

    assert doubled(4).row_gain() == doubled(4).squared_norm() == 4
    ops.check_adjoint(doubled(4))
    with pytest.raises(ValueError, match="row_gain is wrong"):
        ops.check_adjoint(doubled(2))


SIDE = 384
PHASES = draw(SIDE, SIDE, dtype=torch.complex64)


def blur(x, direction=1):
    return x + 0.1 * x.roll(direction, -1)


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
@pytest.mark.parametrize(
    ("forward", "right", "wrong", "message"),
    [
        (blur, lambda y: blur(y, -1), lambda y: 1.1 * blur(y, -1), "1.1 times"),
        (blur, lambda y: blur(y, -1), blur, "not flipped"),
        (PHASES.mul, PHASES.conj().mul, PHASES.mul, "conjugate"),
        (lambda x: x.mT, lambda y: y.mT, lambda y: y, "transpose"),
    ],
)
def test_wrong_adjoints_of_large_operators_are_caught(forward, right, wrong, message, scale):
    def make(back):
        shape = (SIDE, SIDE)
        return ops.FromFunction(
            lambda x: scale * forward(x), shape, adjoint=lambda y: scale * back(y)
        )

    assert ops.check_adjoint(make(right)) < 1e-5
    with pytest.raises(ValueError, match=f"adjoint is wrong.*{message}"):
        ops.check_adjoint(make(wrong))


def test_autocast_raises_no_false_alarm():
    with torch.autocast("cpu"):
        assert ops.check_adjoint(draw(30, 40)) < 1e-5


class UndeclaredComplex(ops.Operator):
    def forward(self, x):
        return torch.fft.fft(x)


def checked(forward, **options):
    return lambda: ops.check_adjoint(ops.FromFunction(forward, 8, **options))


@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (checked(lambda x: x + 1), ValueError, "not linear"),
        (checked(torch.relu), ValueError, "not linear"),
        (checked(lambda x: x - x.mean()), ValueError, "not linear"),
        (checked(lambda x: torch.fft.fft(x).conj()), ValueError, "not linear"),
        (checked(lambda x: x / 0), ValueError, "NaN or inf"),
        (checked(torch.neg, adjoint=lambda y: y / 0), ValueError, "adjoint returns NaN"),
        (checked(torch.neg, adjoint=lambda y: y[:, :3]), ValueError, "mirror"),
        (checked(torch.neg, row_gain=-1), ValueError, "positive"),
        (checked(torch.Tensor.detach), ValueError, "give the adjoint"),
        (checked(torch.Tensor.numpy), TypeError, "one tensor"),
        (checked(torch.sum), ValueError, "batch dimension"),
        (checked(lambda x: x @ torch.ones(5, 2)), ValueError, "check the shape"),
        (lambda: ops.check_adjoint(UndeclaredComplex(4, 4)), ValueError, "dtype = torch.complex64"),
        (lambda: ops.as_operator(torch.neg), TypeError, "FromFunction"),
        (lambda: ops.as_operator(np.ones((2, 6)), in_shape=5), ValueError, "in_shape is"),
        (lambda: ops.DCT((4, 6)) @ ops.DCT((6, 4)), ValueError, "cannot compose"),
        (lambda: ops.DCT(4) @ torch.ones(4), ValueError, r"write A\(x\)"),
        (lambda: ops.DCT(4)(np.ones(4)), TypeError, "torch.as_tensor"),
        (lambda: ops.Sparse(np.eye(2)), TypeError, "use Dense"),
        (lambda: ops.as_operator(LinearOperator((2, 2), np.negative)), ValueError, "rmatvec"),
        (lambda: ops.as_operator(aslinearoperator(np.full((2, 2), np.nan))), ValueError, "NaN"),
        (lambda: ops.as_operator(pylops.signalprocessing.FFT(8, real=True)), ValueError, "reals"),
        (
            lambda: ops.as_operator(pylops.Restriction(8, [1, 4]) @ pylops.signalprocessing.FFT(8)),
            ValueError,
            "each of its parts with a complex dtype",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:Using numpy backend")
def test_misuse_is_explained(action, error, message):
    with pytest.raises(error, match=message):
        action()


def test_a_matvec_written_for_plain_vectors_is_not_given_columns():
    # On a column of shape (8, 1), this FFT would silently do nothing.
    source = LinearOperator((8, 8), np.fft.fft, lambda y: 8 * np.fft.ifft(y), dtype=float)
    A, x = ops.as_operator(source), draw(3, 8, dtype=torch.float64)
    assert A.dtype == torch.complex128
    np.testing.assert_allclose(A(x), np.fft.fft(x.numpy()))


def test_a_batch_takes_one_matmat():
    widths = []

    def matmat(block):
        widths.append(block.shape[1])
        return -block

    A = ops.as_operator(LinearOperator((4, 4), np.negative, np.negative, matmat))
    widths.clear()
    assert A(torch.ones(7, 4)).sum() == -28
    assert widths == [7]


def test_pylops_chain_keeps_its_shapes_and_composes():
    source = pylops.signalprocessing.FFT2D((4, 6), dtype="complex128") @ pylops.Flip((4, 6))
    A, x = ops.as_operator(source) @ ops.DCT((4, 6)), draw(4, 6, dtype=torch.float64)
    np.testing.assert_allclose(A(x), source @ ops.DCT((4, 6))(x).numpy(), atol=1e-13)
    assert ops.check_adjoint(A) < 1e-12


@pytest.mark.parametrize("layout", ["coo_matrix", "csr_array", "dia_array", "lil_array"])
@pytest.mark.parametrize("dtype", [bool, np.uint8, np.uint16, np.uint64, np.float32])
def test_scipy_layouts_and_dtypes(layout, dtype):
    matrix = getattr(scipy.sparse, layout)(np.array([[1, 0, 1], [0, 1, 0]], dtype=dtype))
    assert (matrix @ ops.Mask([0, 1, 2], 4))(torch.arange(4.0)).tolist() == [2, 1]


@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "bsr", "dok"])
@pytest.mark.parametrize("dtype", [np.uint8, np.float64, np.complex64])
@pytest.mark.parametrize("count", [0, 60])
def test_scipy_and_torch_give_one_state_dict(layout, dtype, count):
    rng = np.random.default_rng(0)
    places, values = rng.integers([[7], [11]], size=(2, count)), np.full(count, 9, dtype)
    matrix = scipy.sparse.coo_array((values, places), shape=(8, 12)).asformat(layout)
    theirs = torch.sparse_coo_tensor(places, values, (8, 12), check_invariants=True)
    before = matrix.toarray()
    torch.testing.assert_close(ops.Sparse(matrix).state_dict(), ops.Sparse(theirs).state_dict())
    assert (matrix.toarray() == before).all()


@pytest.mark.parametrize("make", [scipy.sparse.csr_array, scipy.sparse.csc_array])
def test_scipy_entries_out_of_order_and_repeated(make):
    matrix = make((np.uint8([200, 3, 200]), [1, 0, 1], [0, 3, 3]), shape=(2, 2))
    dense = torch.tensor([[3.0, 400], [0, 0]])
    assert torch.equal(
        ops.Sparse(matrix)(torch.eye(2)), dense.T if matrix.format == "csr" else dense
    )
    assert matrix.indices.tolist() == [1, 0, 1]


@pytest.mark.parametrize("layout", ["coo", "csr", "csc"])
@pytest.mark.parametrize("index", [-1, 3])
def test_a_scipy_index_out_of_range_is_refused(layout, index):
    matrix = scipy.sparse.coo_array(np.eye(3)).asformat(layout)
    (matrix.row if layout == "coo" else matrix.indices)[0] = index
    with pytest.raises(ValueError, match="ind"):
        ops.Sparse(matrix)


@pytest.mark.parametrize(("dtype", "value"), [(torch.uint8, 200), (torch.uint16, 60_000)])
def test_repeated_integer_entries_add_up_without_overflow(dtype, value):
    values = torch.tensor([value, value], dtype=dtype)
    matrix = torch.sparse_coo_tensor([[0, 0], [1, 1]], values, check_invariants=True)
    assert ops.Sparse(matrix)(torch.ones(2)).tolist() == [2 * value]


def test_only_dense_matrices_are_not_operators():
    eye = np.eye(2)
    sparse = scipy.sparse.csr_array(eye), torch.eye(2).to_sparse()
    assert all(map(is_operator, [*sparse, aslinearoperator(eye), pylops.Identity(2), ops.DCT(2)]))
    assert not any(map(is_operator, [eye, torch.eye(2), eye.tolist()]))


def test_no_other_library_is_imported():
    code = (
        "import sys, torch_scsa.operators as ops; ops.as_operator([[1.0]]);"
        "print(sorted({'scipy', 'pylops', 'pywt', 'deepinv'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
