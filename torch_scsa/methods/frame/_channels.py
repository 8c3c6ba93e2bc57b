"""The basis across channels in which a signal is sparser.

The colours of a photograph share their edges, so most detail lies in their sum and little in their
differences. Unrelated channels are sparser as they are. The smaller ℓ1 norm decides, as in Coifman
and Wickerhauser's best basis.
"""

import math

import torch
from torch import Tensor

from torch_scsa._base.modes import constant
from torch_scsa.operators._dct import cosines
from torch_scsa.operators._support import Constant
from torch_scsa.steps._frame import IF_VERY_SPARSE, Levels
from torch_scsa.steps._frame_threshold import Frame


def channel_basis(frame: Frame, x: Tensor, levels: Levels) -> tuple[Tensor | None, Levels]:
    """For each x `(B, m)` the identity or the DCT, `(B, channels, channels)`, and the levels in it.

    A signal without channels has no basis.
    """
    ndim = frame.ndim()
    channels = frame.shape[-ndim - 1] if len(frame.shape) > ndim else 1
    # With more channels than samples, the matrix would outweigh x.
    if not 1 < channels <= math.prod(frame.shape[-ndim:]):
        return None, levels
    apart = torch.eye(channels, dtype=x.dtype, device=x.device)
    mixed = Constant(cosines(channels).T).like(x).to(x.dtype)
    with constant():
        is_sparser = frame.l1_norm(frame.across(mixed[None], x)) < frame.l1_norm(x)
    if not frame.is_very_sparse():
        per_noise = torch.where(is_sparser, IF_VERY_SPARSE * levels.per_noise, levels.per_noise)
        levels = levels._replace(per_noise=per_noise)
    return torch.where(is_sparser[..., None], mixed, apart), levels
