"""What a sparse autoencoder learns without gradients: its start, thresholds and fresh atoms."""

import math

import torch
from torch import Tensor, distributed
from torch.nn.functional import normalize

from torch_scsa._base.private import ddp_group
from torch_scsa._base.rows import median, norm, power_of_two

# The size of an entry of `weight` at the start. Adam's steps lengthen the rows until they are small
# beside them, so with short rows any rate from 0.001 to 0.01 works, and none needs a schedule.
# At a higher rate the rows grow at once, which slows training.
ENTRY = 0.01
# Two batches whose spreads differ by more than this factor are not of the same data.
_FOREIGN = 4
# k rises from this share over so many batches. Fewer atoms are easier to tell apart at first.
_FIRST_SHARE, RISE = 0.4, 50
# A threshold follows a share of its count's error. That falls between these ends as 20/batches,
# and is less in batches too small to measure the error.
_GAINS, _SETTLING, _ENOUGH = (0.3, 0.05), 20, 64
# No batch moves a settled threshold by more than this share.
_STEP = 0.05
# Below this share of the scale, a code is rounding in single precision.
_FLOOR = 1e-5
# Usage is averaged over as many samples as give the mean atom this many uses.
_USES = 64
# An atom is dead below this share of the mean usage, and a duplicate above this cosine.
_DEAD, _DUPLICATE = 0.01, 0.97
# The atoms are examined in turn, all of them in this many batches.
_ROUND = 64


def summed(values: Tensor) -> Tensor:
    """The sum over the processes of `DistributedDataParallel`."""
    if (group := ddp_group()) is not None:
        distributed.all_reduce(values, group=group)
    return values


def agreed(values: Tensor) -> Tensor:
    """The values of the first process of `DistributedDataParallel`."""
    if (group := ddp_group()) is not None:
        values = values.contiguous()
        distributed.broadcast(values, distributed.get_global_rank(group, 0), group=group)
    return values


def _directions(rows: Tensor) -> Tensor:
    return normalize(rows / power_of_two(rows.abs().amax(1, keepdim=True)))


def as_weight(rows: Tensor, fallback: Tensor) -> Tensor:
    """Rows of any size as a starting `weight`. A row of zeros takes that of `fallback`."""
    weight = _directions(rows) * (ENTRY * math.sqrt(rows.shape[1]))
    return torch.where(rows.any(1, keepdim=True), weight, fallback)


def _spread(distances: Tensor) -> Tensor:
    return distances.masked_fill(distances == 0, math.nan).nanmedian()


def centre_of(x: Tensor) -> Tensor:
    """A mean in which far samples count less, since a language model has a few that are huge."""
    middle = median(x.T)[:, 0]
    distances = norm(x - middle)
    weights = (3 * _spread(distances) / distances).clamp(max=1)
    return middle + (weights * (x - middle)).sum(0) / weights.sum()


def scale_of(centred: Tensor) -> Tensor:
    """The typical size of an entry, as a power of two."""
    return power_of_two(_spread(norm(centred)) * math.sqrt(2 / centred.shape[1]))


def is_foreign(x: Tensor, centre: Tensor, scale: Tensor, own_centre: Tensor) -> Tensor:
    """Whether x lies far from this centre, or has a much smaller spread than this scale."""
    return (scale_of(x - centre) > _FOREIGN * scale) | (_FOREIGN * scale_of(x - own_centre) < scale)


def first_weight(centred: Tensor, noise: Tensor) -> Tensor:
    """Atoms near the samples. The more that share one, the more of `noise` sets them apart."""
    m, count = len(noise), len(centred)
    samples = centred[torch.arange(m, device=noise.device) * max(count, m) // m % count]
    apart = 0.25 * math.sqrt(max(m / count, 1))
    return as_weight(_directions(samples) + apart * normalize(noise.to(centred.dtype)), noise)


def share_of_k(step: int) -> float:
    """The share of k to aim at in this batch."""
    return min(1.0, _FIRST_SHARE + (1 - _FIRST_SHARE) * step / RISE)


def logarithms(thresholds: Tensor) -> Tensor:
    """The thresholds `(1, T)` as they are stored."""
    return thresholds[0].clamp(_FLOOR, 1 / _FLOOR**2).log()


def steered(log_thresholds: Tensor, fill: Tensor, samples: int, step: int) -> Tensor:
    """The thresholds after a batch that had `fill` times the counts that they should leave.

    A count is about inversely proportional to its threshold. The first batches weigh more, as in
    a running mean.
    """
    gain = min(max(_SETTLING / (step + 1), _GAINS[1]), _GAINS[0]) * min(samples / _ENOUGH, 1)
    most = max(_STEP, 1 / (step + 1))
    change = (max(gain, 1 / (step + 1)) * (fill - 1)).clamp(-most, most)
    return (log_thresholds + change).clamp(min=math.log(_FLOOR))


def averaged(usage: Tensor, uses: Tensor, samples: int, mean: float) -> Tensor:
    """The usage after a batch. One batch alone cannot make an atom dead."""
    return torch.lerp(usage.to(uses.dtype), uses / samples, min(samples * mean / _USES, 0.5))


def in_turn(step: int, m: int, device: torch.device) -> Tensor:
    """The atoms to examine in this batch. Comparing all pairs at once would take m² numbers."""
    size = math.ceil(m / _ROUND)
    return (torch.arange(size, device=device) + step * size) % m


def is_dead(usage: Tensor, mean: float) -> Tensor:
    """Whether each atom is next to unused, beside the mean usage."""
    return usage < _DEAD * mean


def is_spare(index: Tensor, atoms: Tensor, usage: Tensor, mean: float, nonneg: bool) -> Tensor:
    """Whether each of these atoms is dead, or duplicates one that is used more."""
    cosines, own = atoms[index] @ atoms.mT, usage[index, None]
    earlier = torch.arange(len(atoms), device=index.device) < index[:, None]
    busier = (usage > own) | (usage == own) & earlier
    twins = ((cosines if nonneg else cosines.abs()) > _DUPLICATE) & busier
    return twins.any(1) | is_dead(usage[index], mean)


def fresh_weight(residuals: Tensor, old: Tensor, length: Tensor) -> Tensor:
    """Rows of this length along the largest residuals, and `old` where those run out."""
    worst = residuals[norm(residuals)[:, 0].argsort(descending=True)[: len(old)]]
    fresh = torch.where(worst.any(1, keepdim=True), _directions(worst) * length, old[: len(worst)])
    return torch.cat([fresh.to(old.dtype), old[len(worst) :]])
