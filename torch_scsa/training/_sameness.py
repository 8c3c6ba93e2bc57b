"""Whether what a checkpoint holds is what a model was given."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_scsa._base.tensors import working_dtype


def is_same(saved: Any, given: Any, learned: bool = False) -> bool:
    """For matrices, or descriptions of operators. If `learned`, parameters may differ."""
    if isinstance(saved, dict) and isinstance(given, dict):
        return saved.keys() == given.keys() and all(
            is_same(saved[k], given[k], learned) for k in saved
        )
    if not (isinstance(saved, Tensor) and isinstance(given, Tensor)):
        return type(saved) is type(given) and bool(saved == given)
    if saved.shape != given.shape:
        return False
    if learned and isinstance(given, nn.Parameter):
        return True
    if not (saved.is_floating_point() or saved.is_complex()):
        return torch.equal(saved.cpu(), given.cpu())
    # A seeded matrix may differ in its last digits from one machine to the next, and a run in
    # half precision saves a rounded one.
    tolerance = max(1e-4, torch.finfo(saved.dtype).eps)
    dtype = working_dtype(saved.dtype, given.dtype)
    saved, given = (A.detach().cpu().to(dtype) for A in (saved, given))
    if saved.layout != torch.strided:
        saved, given = (A.to_sparse_coo().coalesce() for A in (saved, given))
        if not torch.equal(saved.indices(), given.indices()):
            return False
        saved, given = saved.values(), given.values()
    return bool((saved - given).norm() <= tolerance * saved.norm())


def plain(value: Any) -> Any:
    """A setting in a form that `==` can compare."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, Tensor):
        return value.tolist()
    return [plain(item) for item in value] if isinstance(value, tuple | list) else value
