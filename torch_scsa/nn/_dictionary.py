"""A sparse autoencoder's state, and how a training batch changes it."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

import torch_scsa.nn._upkeep as upkeep
from torch_scsa._base.private import in_backward
from torch_scsa._base.rows import norm
from torch_scsa._base.tensors import full_precision, is_traced, working_dtype
from torch_scsa.methods.coding._schedule import Plan, code
from torch_scsa.nn._upkeep import agreed, summed

# Below this spread of x, the gradient of a mean squared error nears Adam's eps of 1e-8.
_FAINT = 1 / 8
_NO_START = (
    "SparseAutoencoder takes its units from the first batch, and this one has no spread; it waits "
    "for at least two different samples, or for calibrate()"
)


class Dictionary(nn.Module):
    """Atoms, a bias and thresholds. Its methods take checked rows `(B, d_in)`."""

    # The bias is centre + scale·shift, and the thresholds are in units of `scale`.
    centre: Tensor
    scale: Tensor
    log_thresholds: Tensor
    # The share of recent samples in which each atom was active.
    usage: Tensor
    # Training batches seen, and 1 if the atoms came from the user.
    steps: Tensor
    given: Tensor

    def __init__(
        self,
        d_in: int,
        n_atoms: int,
        k: float,
        iters: int,
        nonneg: bool,
        device: Any,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        self.d_in, self.n_atoms, self.k, self.nonneg = d_in, n_atoms, k, nonneg

        def empty(*size: int, dtype: torch.dtype | None = dtype) -> Tensor:
            return torch.empty(size, device=device, dtype=dtype)

        self.weight, self.shift = nn.Parameter(empty(n_atoms, d_in)), nn.Parameter(empty(d_in))
        self.register_buffer("centre", empty(d_in))
        self.register_buffer("scale", empty())
        self.register_buffer("log_thresholds", empty(iters + 1))
        self.register_buffer("usage", empty(n_atoms))
        self.register_buffer("steps", empty(dtype=torch.long))
        self.register_buffer("given", empty(dtype=torch.long))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw random atoms, and forget all data."""
        nn.init.normal_(self.weight, std=upkeep.ENTRY)
        for tensor in (self.shift, self.centre, self.log_thresholds, self.steps, self.given):
            nn.init.zeros_(tensor)
        nn.init.ones_(self.scale)
        nn.init.constant_(self.usage, self.k / self.n_atoms)
        # A traced graph cannot read `steps`.
        self._started = False
        # The last training batch's share of k and thresholds, for a checkpoint that codes it again.
        self._latest: tuple[float, Tensor] | None = None

    @property
    def iters(self) -> int:
        """The steps of splitting. `calibrate` changes their number."""
        return self.log_thresholds.shape[0] - 1

    @property
    def atoms(self) -> Tensor:
        """D, `(n_atoms, d_in)`: the rows of `weight`, scaled to unit norm."""
        return self._atoms().to(self.weight.dtype)

    @property
    def bias(self) -> Tensor:
        """What `decode` gives for codes of zero, `(d_in,)`."""
        return self._bias().to(self.weight.dtype)

    def _plan(self, share: float = 1.0, iters: int | None = None) -> Plan:
        return Plan(self.k * share, self.n_atoms, iters or self.iters, self.nonneg)

    def _scale(self) -> Tensor:
        # Buffers and parameters change in place, so a graph is given copies.
        return self.scale.to(working_dtype(self.scale.dtype), copy=True)

    def _boosted(self, parameter: Tensor) -> Tensor:
        values = parameter.to(working_dtype(parameter.dtype))
        if not (self.training and torch.is_grad_enabled()):
            return values
        boost = (_FAINT / self._scale()).clamp(min=1).square()
        return torch.lerp(values.detach(), values, boost)

    def _atoms(self, dtype: torch.dtype | None = None) -> Tensor:
        # A product has a much cheaper backward pass than the quotient in `normalize`.
        weight = self._boosted(self.weight)
        return (weight * norm(weight).clamp(min=1e-12).reciprocal()).to(dtype)

    def _bias(self) -> Tensor:
        return self.centre + self._scale() * self._boosted(self.shift)

    def _is_started(self) -> bool:
        # Averaging of weights copies the buffers, and not this flag.
        if not (self._started or is_traced() or self.steps.is_meta):
            self._started = bool(self.steps > 0)
        return self._started

    def _in_units(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The atoms, and x less the bias over the scale."""
        return self._atoms(x.dtype).detach(), ((x - self._bias()) / self._scale()).detach()

    def _thresholds(self, dtype: torch.dtype) -> Tensor:
        return self.log_thresholds[None].to(dtype).exp()

    def _codes(self, x: Tensor, share: float = 1.0, thresholds: Tensor | None = None) -> Tensor:
        with torch.no_grad():
            if thresholds is None and self._is_started():
                thresholds = self._thresholds(x.dtype)
            codes = code(*self._in_units(x), self._plan(share), thresholds)
            return codes.values.mul_(self._scale())

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        saved = state.get(f"{prefix}log_thresholds")
        if isinstance(saved, Tensor) and saved.ndim == 1 and len(saved) > 1:
            self._resize(len(saved))
        super()._load_from_state_dict(state, prefix, *args)
        self._started = False
        self._is_started()

    @torch.no_grad()
    def _calibrate(self, rows: Tensor, iters: int) -> None:
        if not self._survey(rows)[1]:
            raise ValueError("x has no spread; pass at least two different samples")
        if not self._is_started():
            self._start(rows)
        codes = code(*self._in_units(rows), self._plan(iters=iters), None, pooled=True)
        self._resize(iters + 1)
        self.log_thresholds.copy_(agreed(upkeep.logarithms(codes.thresholds)))
        self.steps.clamp_(min=upkeep.RISE)
        self._started = True

    @torch.no_grad()
    def _survey(self, x: Tensor) -> tuple[int, bool, int]:
        """Refuse what is not finite. Gives the samples, whether they can start it, and the step."""
        flat = (
            x == (self.centre if len(x) == 0 else x[0].where(self.given == 0, self.centre))
        ).all()
        faults = [~x.isfinite().all(), ~(self.weight.sum() + self.shift.sum()).isfinite(), flat]
        numbers = torch.stack([*faults, self.steps.new_full((), len(x))])
        bad, broken, flat, samples, step = [*summed(numbers).tolist(), int(self.steps)]
        if bad:
            raise ValueError("x holds NaN or inf; drop those samples. The layer is unchanged")
        if broken:
            raise ValueError(
                "the layer's parameters hold NaN or inf; train it again, with Adam and with its "
                "parameters in float32"
            )
        return samples, not flat, step

    def _is_foreign(self, x: Tensor) -> bool:
        own = self.centre if self.given else upkeep.centre_of(x)
        return bool(summed(upkeep.is_foreign(x, self.centre, self.scale, own).long()))

    def _start(self, x: Tensor) -> None:
        if not self.given:
            self.shift.data.zero_()
            self.centre.copy_(agreed(upkeep.centre_of(x)))
            self.weight.data.copy_(agreed(upkeep.first_weight(x - self.centre, self.weight)))
        self.scale.copy_(agreed(upkeep.scale_of(x - self.centre)))

    def _learn(self, x: Tensor) -> Tensor:
        """The codes of a training batch, from which the layer learns all that has no gradient."""
        if in_backward() and self._latest is not None:
            return self._codes(x, *self._latest)
        renewing = torch.is_grad_enabled() and self.weight.requires_grad
        samples, varied, step = self._survey(x)
        if samples == 0 or (step == 0 and not varied):
            if samples:
                warnings.warn(_NO_START, stacklevel=3)
            return self._codes(x)
        with torch.no_grad():
            # The first batch may have been a mere test of shapes, so the second must bear it out.
            if step == 1 and varied and self._is_foreign(x):
                step = int(self.steps.zero_())
            if step == 0:
                self._start(x)
            share = 1.0 if step >= upkeep.RISE or self.given else upkeep.share_of_k(step)
            (atoms, centred), plan = self._in_units(x), self._plan(share)
            stored = self._thresholds(x.dtype) if step else None
            codes, thresholds, fill = code(atoms, centred, plan, stored, pooled=True, counted=True)
            assert fill is not None
            self._latest = share, thresholds
            if step == 0:
                self.log_thresholds.copy_(agreed(upkeep.logarithms(thresholds)))
            fill, mean = summed(fill.sum(0)) / samples, plan.k / self.n_atoms
            self.log_thresholds.copy_(upkeep.steered(self.log_thresholds, fill, samples, step))
            uses = summed(codes.sign().abs_().sum(0))
            self.usage.copy_(upkeep.averaged(self.usage, uses, samples, mean))
            if renewing:
                self._renew(step, atoms, centred, codes)
            self.steps += 1
            self._started = True
            return codes.mul_(self.scale)

    def _renew(self, step: int, atoms: Tensor, x: Tensor, codes: Tensor) -> None:
        """Point spare atoms at what the codes leave unexplained, and take them out of the codes."""
        index, mean = upkeep.in_turn(step, self.n_atoms, x.device), self.k / self.n_atoms
        with full_precision(x.device):
            spare = upkeep.is_spare(index, atoms, self.usage, mean, self.nonneg)
            residuals = x - codes @ atoms
        # The largest residuals go to the spare atoms.
        spare, order = agreed(spare.to(x.dtype)).sort(descending=True, stable=True)
        index, spare, length = index[order], spare > 0, self.weight.norm(dim=1).median()
        fresh = agreed(upkeep.fresh_weight(residuals, self.weight[index], length))
        # Through `.data`, so that a graph that holds the weight already stays valid.
        self.weight.data[index] = torch.where(spare[:, None], fresh, self.weight[index])
        self.usage[index] = self.usage[index].masked_fill(spare, mean)
        codes[:, index] *= ~spare

    def _resize(self, size: int) -> None:
        if size != len(self.log_thresholds):
            with torch.inference_mode(False):
                self.log_thresholds = self.log_thresholds.new_zeros(size)
