"""Bringing codes to a given number of non-zeros."""

import torch
from torch import Tensor

from torch_scsa.linear._scaling import safe_norm

# The most entries in the matrices of one batch of least-squares fits.
_ENTRIES = 2**22


def resize(codes: Tensor, X: Tensor, atoms: Tensor, count: int, positive: bool) -> Tensor:
    """Codes `(B, m)` of X `(B, n)` with `count` non-zeros, or fewer if no atom is left that helps.

    A code with too many loses its weaker half, and one with too few gains the atom nearest to its
    residual. Each change is followed by least squares on the atoms that are then in use.
    """
    norms = safe_norm(atoms)[:, 0]
    norms.masked_fill_(norms == 0, 1)
    codes, atoms, size = codes * norms, atoms / norms[:, None], max(1, _ENTRIES // atoms.numel())
    for part, signals in zip(codes.split(size), X.split(size), strict=True):
        _drop(part, signals, atoms, count, positive)
        # A positive code may lose an atom for each one that it gains; Lawson and Hanson's NNLS
        # allows three rounds an unknown for that.
        for _ in range(3 * count):
            if not _add(part, signals, atoms, count, positive):
                break
            _drop(part, signals, atoms, count, positive)
    return codes / norms


def _drop(codes: Tensor, X: Tensor, atoms: Tensor, count: int, positive: bool) -> None:
    while True:
        used = (codes != 0).sum(1)
        rows = ((used > count) | (codes < 0).any(1) & positive).nonzero()[:, 0]
        if not len(rows):
            return
        strength = codes[rows].relu() if positive else codes[rows].abs()
        rank = strength.argsort(dim=1, descending=True, stable=True).argsort(dim=1)
        keep = (used[rows, None] // 2).clamp(min=count)
        codes[rows] = _least_squares(X[rows], atoms, (strength > 0) & (rank < keep))


def _add(codes: Tensor, X: Tensor, atoms: Tensor, count: int, positive: bool) -> bool:
    support, correlation = codes != 0, (X - codes @ atoms) @ atoms.T
    strength, best = (correlation if positive else correlation.abs()).masked_fill(support, 0).max(1)
    # Less than this would lower the squared residual by less than the rounding of ‖x‖².
    floor = torch.finfo(X.dtype).eps ** 0.5 * safe_norm(X)[:, 0]
    rows = ((support.sum(1) < count) & (strength > floor)).nonzero()[:, 0]
    if len(rows):
        codes[rows] = _least_squares(X[rows], atoms, support.scatter(1, best[:, None], True)[rows])
    return len(rows) > 0


def _least_squares(X: Tensor, atoms: Tensor, support: Tensor) -> Tensor:
    mask = support.to(X.dtype)
    kept, index = mask.topk(max(1, int(support.sum(1).max())))
    # Padding leaves the matrices short of full rank, which this driver allows for.
    matrices = (atoms[index] * kept[:, :, None]).mT
    fit = torch.linalg.lstsq(matrices, X[:, :, None], driver="gelsd").solution[:, :, 0]
    return torch.zeros_like(mask).scatter_(1, index, fit * kept)
