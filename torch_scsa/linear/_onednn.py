"""Products of a large batch through oneDNN, on CPUs where torch's BLAS leaves AVX-512 unused."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import linear

from torch_scsa._base.tensors import is_on_host
from torch_scsa.linear._maps import MatrixMap

# oneDNN compiles for a few milliseconds for every new shape, so it gets blocks of one height.
# That height was chosen by timing: lower blocks spend more on each call.
ROWS = 256


@functools.cache
def _blas_is_narrow() -> bool:
    """Whether this is MKL on an AMD CPU with AVX-512, where it runs at half oneDNN's rate."""
    # An older torch does not name the CPU.
    facts = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    wide = torch.backends.cpu.get_cpu_capability() == "AVX512"
    libraries = torch.backends.mkl.is_available() and torch.backends.mkldnn.is_available()
    return wide and libraries and "AMD" in facts.get("cpu_name", "")


def _in_blocks(rows: Tensor, weight: Tensor, plain: Tensor) -> Tensor:
    """rows·weightᵀ. The rows that fill no block are multiplied by `plain`, which is weightᵀ."""
    if (whole := len(rows) - len(rows) % ROWS) == 0:
        return rows @ plain
    blocks = [linear(block.to_mkldnn(), weight).to_dense() for block in rows[:whole].split(ROWS)]
    return torch.cat([*blocks, rows[whole:] @ plain])


@dataclass(frozen=True)
class OneDNNMap:
    """One real matrix, and copies of it and its transpose in oneDNN's layout. Not for autograd."""

    matrix: Tensor
    forward: Tensor
    backward: Tensor

    def apply(self, x: Tensor) -> Tensor:
        """`(B, m)` to `(B, n)`."""
        return _in_blocks(x, self.forward, self.matrix.mT)

    def adjoint(self, y: Tensor) -> Tensor:
        """`(B, n)` to `(B, m)`."""
        return _in_blocks(y, self.backward, self.matrix)


def through_onednn(A: MatrixMap, b: Tensor) -> MatrixMap | OneDNNMap:
    """The same map through oneDNN if that is quicker for the batch b, and otherwise A itself."""
    suits = is_on_host(b) and len(b) >= ROWS and b.dtype == torch.float32
    if not (suits and torch.backends.mkldnn.enabled and _blas_is_narrow()):
        return A
    return OneDNNMap(A.matrix, A.matrix.to_mkldnn(), A.matrix.mT.to_mkldnn())
