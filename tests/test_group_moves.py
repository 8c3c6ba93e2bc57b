"""The table of moves of whole groups, against least squares on each support that results."""

import numpy as np
import pytest
import torch

from torch_scsa.linear._maps import MatrixMap
from torch_scsa.objective._groups import Groups
from torch_scsa.steps._projection import project


def rss(A, b, support):
    columns, b = A[:, support].numpy(), b.numpy()
    return np.linalg.norm(b - columns @ np.linalg.lstsq(columns, b, rcond=None)[0]) ** 2


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_every_addition_removal_and_swap(dtype, shared):
    generator = torch.Generator().manual_seed(0)
    labels = torch.arange(7).repeat_interleave(torch.tensor([1, 3, 2, 3, 4, 1, 2]))
    labels = labels[torch.randperm(16, generator=generator)]
    A = torch.randn(1 if shared else 3, 14, 16, dtype=dtype, generator=generator).cumsum(-1)
    A = (A / A.norm(dim=1, keepdim=True)).expand(3, -1, -1)
    b = torch.randn(3, 14, dtype=dtype, generator=generator)
    supports = torch.stack([torch.isin(labels, torch.tensor(g)) for g in ([1, 4, 5], [2], [-1])])
    fit = project(MatrixMap(A[0] if shared else A), b, supports, groups=Groups(labels, 7))
    for i, support in enumerate(supports):
        rows = [(row, labels[j]) for row, j in enumerate(fit.columns[i]) if support[j]]
        for row, leaving in [*rows, (-1, -1)]:
            for j, entering in enumerate([*labels, -1]):
                found = float(fit.rss[i] + fit.change[i, row, j])
                if j < 16 and support[j]:
                    assert found == np.inf
                else:
                    moved = support & (labels != leaving) | (labels == entering)
                    assert found == pytest.approx(rss(A[i], b[i], moved), rel=1e-8)
