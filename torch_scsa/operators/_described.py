"""Built-in operators as plain data, which `torch.load(weights_only=True)` reads.

A description is `{"kind": name, "arguments": {...}}`: the class and its constructor's keywords,
among which may be other descriptions. Checkpoints hold them, so no name here may change.
"""

from collections.abc import Callable
from typing import Any

import torch

from torch_scsa.operators._algebra import Adjoint, Composition, Reshape
from torch_scsa.operators._base import Operator
from torch_scsa.operators._convolution import Convolution
from torch_scsa.operators._dct import DCT
from torch_scsa.operators._dense import Dense
from torch_scsa.operators._local_dct import LocalDCT
from torch_scsa.operators._sampling import Fourier, Mask
from torch_scsa.operators._sense import Sense
from torch_scsa.operators._sparse import Sparse, is_sparse
from torch_scsa.operators._stft import STFT
from torch_scsa.operators._wavelet import Wavelet

Description = dict[str, Any]


def _convolution(A: Convolution) -> dict[str, Any]:
    ndim = len(A._axes)
    shape, stride = A.in_shape[-ndim:], A.stride[-ndim:]
    return {"kernels": A.kernels, "shape": shape, "mode": A.mode, "stride": stride}


def _sense(A: Sense) -> dict[str, Any]:
    keep = A.fourier.indices
    # As coordinates, the indices of a short recording cannot be taken for a mask.
    return {"maps": A.maps, "keep": keep if keep is None or len(A.in_shape) > 1 else keep[:, None]}


def _sparse(A: Sparse) -> dict[str, Any]:
    if is_sparse(A.entries):
        return {"matrix": A.entries}
    places, size = torch.stack([A.rows[A.order.argsort()], A.columns]), A.out_shape + A.in_shape
    matrix = torch.sparse_coo_tensor(
        places, A.entries, size, device=places.device, check_invariants=True
    )
    return {"matrix": matrix}


_ARGUMENTS: dict[type[Operator], Callable[[Any], dict[str, Any]]] = {
    Adjoint: lambda A: {"inner": A.inner},
    Composition: lambda A: {"left": A.left, "right": A.right},
    Convolution: _convolution,
    DCT: lambda A: {"shape": A.in_shape, "ndim": A.ndim},
    Dense: lambda A: {"matrix": A.matrix},
    Fourier: lambda A: {"keep": A.indices, "shape": A.in_shape, "ndim": len(A._axes())},
    LocalDCT: lambda A: {"shape": A.out_shape, "size": A.size, "ndim": A.ndim},
    Mask: lambda A: {"keep": A.indices, "shape": A.in_shape},
    Reshape: lambda A: {"in_shape": A.in_shape, "out_shape": A.out_shape},
    Sense: _sense,
    Sparse: _sparse,
    STFT: lambda A: {"length": A.out_shape, "size": A.size},
    Wavelet: lambda A: {
        "shape": A.in_shape,
        "wavelet": A._filter_bank(),
        "levels": A.levels,
        "ndim": A.ndim,
    },
}
_KINDS: dict[str, Callable[..., Operator]] = {kind.__name__: kind for kind in _ARGUMENTS}


def foreign_part(A: Operator) -> str | None:
    """The class of a part of A that holds the user's code, as any subclass does; or None."""
    parts = (part for part in A.modules() if isinstance(part, Operator))
    return next((type(part).__name__ for part in parts if type(part) not in _ARGUMENTS), None)


def describe(A: Operator) -> Description:
    """An operator with no `foreign_part`. The result shares its tensors and parameters."""
    arguments = _ARGUMENTS[type(A)](A).items()
    described = {k: describe(v) if isinstance(v, Operator) else v for k, v in arguments}
    return {"kind": type(A).__name__, "arguments": described}


def rebuild(description: Description) -> Operator:
    """The inverse of `describe`."""
    if (kind := description["kind"]) not in _KINDS:
        raise ValueError(f"this version of torch-scsa has no operator {kind!r}; upgrade it")
    arguments = description["arguments"].items()
    return _KINDS[kind](**{k: rebuild(v) if isinstance(v, dict) else v for k, v in arguments})
