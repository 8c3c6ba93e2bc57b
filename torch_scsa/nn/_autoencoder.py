"""A sparse autoencoder whose encoder is a solver."""

import warnings
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from torch_scsa._base.checks import check_count, check_flag
from torch_scsa._base.rows import norm
from torch_scsa._base.tensors import full_precision, is_compiling, is_traced, working_dtype
from torch_scsa.methods.coding._fits import with_gradient
from torch_scsa.methods.coding._schedule import Plan, code
from torch_scsa.nn import _upkeep as upkeep
from torch_scsa.nn._coder import check_features
from torch_scsa.nn._upkeep import agreed, summed

# Below this spread of x, the gradient of a mean squared error nears Adam's eps of 1e-8.
_FAINT = 1 / 8
_NO_START = (
    "SparseAutoencoder takes its units from the first batch, and this one has no spread; it waits "
    "for at least two different samples, or for calibrate()"
)


def check_mean_count(k: Any, d_in: int, n_atoms: int) -> float:
    """k, if codes can have that many atoms."""
    if isinstance(k, bool) or not isinstance(k, Real) or not float(k) >= 1:
        raise ValueError(f"k is {k!r}; pass the mean number of active atoms, at least 1")
    if float(k) > min(d_in, n_atoms):
        raise ValueError(
            f"k is {k}, but a code needs no more atoms than its {d_in} dimensions and has only "
            f"{n_atoms} to choose from; pass at most {min(d_in, n_atoms)}"
        )
    return float(k)


class SparseAutoencoder(nn.Module):
    """Learns a dictionary in which x `(..., d_in)` has about k active atoms of `n_atoms`.

    It has no encoder weights. With the unit atoms as the rows of D, `encode` seeks the codes z of

        min ‖zD + bias − x‖² + λ·(the number of non-zeros in z).

    `iters` steps of Peaceman–Rachford splitting, with the SCSA threshold and a shrinking σ, pick
    1.5·k atoms on average. Backward elimination drops those that gain less than λ, and least
    squares gives the values of the rest. A sample has at most 3k + 4 atoms.

    Train it with Adam on the mean squared error. In training mode the layer takes its atoms, bias
    and units from the first batch, steers its thresholds towards k, and replaces atoms that are
    unused or duplicates. Under `DistributedDataParallel` all processes do so alike. A batch with
    NaN or inf then raises a `ValueError` and changes nothing.

    In `eval()` nothing changes and no sample depends on another, so the layer compiles as one graph
    and exports. A sample that is not finite gives NaN. Before any training or `calibrate`, each
    sample gets up to k atoms of its own.

    Gradients are those of least squares on the support, and keep nothing of the iterations. In
    training mode, if x has a spread s below 1/8, those of the parameters are multiplied by
    1/(8s)², so that Adam's `eps` does not stall them.

    Args:
        d_in: The size of x.
        n_atoms: The size of the codes.
        k: The mean number of active atoms.
        iters: The steps of splitting, each of two products with a matrix the size of D.
        nonneg: Whether z ≥ 0.
        device: That of the parameters.
        dtype: That of the parameters.

    Example:
        >>> layer = SparseAutoencoder(16, 64, k=4)
        >>> optimizer = torch.optim.Adam(layer.parameters(), lr=3e-3)
        >>> for x in torch.randn(100, 128, 16):
        ...     optimizer.zero_grad()
        ...     (layer(x) - x).square().mean().backward()
        ...     optimizer.step()
        >>> codes = layer.eval().encode(torch.randn(10, 100, 16))
        >>> codes.shape, round(codes.count_nonzero().item() / 1000)
        (torch.Size([10, 100, 64]), 4)
    """

    # The bias is centre + scale·shift, and the thresholds are in units of `scale`.
    centre: Tensor
    scale: Tensor
    log_thresholds: Tensor
    # The share of recent samples in which each atom was active.
    usage: Tensor
    # Training batches seen, and whether the atoms came from the user.
    steps: Tensor
    given: Tensor

    def __init__(
        self,
        d_in: int,
        n_atoms: int,
        k: float,
        *,
        iters: int = 8,
        nonneg: bool = True,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if dtype is not None and not dtype.is_floating_point:
            raise ValueError(f"dtype is {dtype}; pass a real floating dtype")
        self.d_in, self.n_atoms = check_count(d_in, "d_in"), check_count(n_atoms, "n_atoms")
        self.k = check_mean_count(k, d_in, n_atoms)
        self.nonneg = check_flag(nonneg, "nonneg")

        def empty(*size: int, dtype: torch.dtype | None = dtype) -> Tensor:
            return torch.empty(size, device=device, dtype=dtype)

        self.weight, self.shift = nn.Parameter(empty(n_atoms, d_in)), nn.Parameter(empty(d_in))
        self.register_buffer("centre", empty(d_in))
        self.register_buffer("scale", empty())
        self.register_buffer("log_thresholds", empty(check_count(iters, "iters") + 1))
        self.register_buffer("usage", empty(n_atoms))
        self.register_buffer("steps", empty(dtype=torch.long))
        self.register_buffer("given", empty(dtype=torch.bool))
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

    @classmethod
    def from_decoder(
        cls, decoder: Any, bias: Any = None, *, k: float, iters: int = 8, nonneg: bool = True
    ) -> "SparseAutoencoder":
        """A layer that starts from a copy of another autoencoder's decoder, or any dictionary.

        Train it on, or `calibrate` it to use the atoms as they are.

        Args:
            decoder: The atoms as rows, `(n_atoms, d_in)`, of any norm: SAELens's `W_dec`, or the
                transposed `weight` of an `nn.Linear`. A row of zeros becomes a random atom.
            bias: The decoder's bias, `(d_in,)`. The default is 0.
            k: As for the constructor.
            iters: As for the constructor.
            nonneg: As for the constructor.
        """
        atoms = check_features(decoder, "decoder", None, 0).detach()
        if atoms.ndim != 2:
            raise ValueError(f"decoder has shape {tuple(atoms.shape)}; pass (n_atoms, d_in)")
        atoms = atoms.to(working_dtype(atoms.dtype))
        m, d = atoms.shape
        centre = atoms.new_zeros(d) if bias is None else check_features(bias, "bias", None, 0)
        if centre.shape != (d,):
            raise ValueError(
                f"bias has shape {tuple(centre.shape)} and decoder {(m, d)}; pass the atoms as "
                "rows, (n_atoms, d_in), and the bias as (d_in,)"
            )
        if not (atoms.isfinite().all() and centre.isfinite().all()):
            raise ValueError("decoder or bias holds NaN or inf; pass finite values")
        layer = cls(d, m, k, iters=iters, nonneg=nonneg, device=atoms.device, dtype=atoms.dtype)
        with torch.no_grad():
            layer.weight.copy_(upkeep.as_weight(atoms, layer.weight))
            layer.centre.copy_(centre)
            layer.given.fill_(True)
        return layer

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

    def encode(self, x: Tensor) -> Tensor:
        """The codes: `(..., d_in)` to `(..., n_atoms)`."""
        x, dtype = self._checked(x, "x", self.d_in)
        rows = x.reshape(-1, self.d_in)
        if not self.training:
            codes = self._codes(rows)
        else:
            learn = torch.compiler.disable(self._learn) if is_compiling() else self._learn
            codes = learn(rows.detach())
        codes = with_gradient(
            codes, rows - self._bias(), self._atoms(x.dtype), self._plan().width()
        )
        return codes.reshape(*x.shape[:-1], self.n_atoms).to(dtype)

    def decode(self, codes: Tensor) -> Tensor:
        """zD + bias: `(..., n_atoms)` to `(..., d_in)`."""
        codes, dtype = self._checked(codes, "codes", self.n_atoms)
        # In units of x the product could leave the range of half precision.
        scale = self._scale()
        product = (codes / scale @ self._atoms(codes.dtype)).to(codes.dtype)
        return torch.addcmul(self._bias(), product, scale).to(dtype)

    def forward(self, x: Tensor) -> Tensor:
        """The reconstruction `decode(encode(x))`, `(..., d_in)`."""
        return self.decode(self.encode(x))

    @torch.no_grad()
    def calibrate(self, x: Tensor, *, iters: int | None = None) -> "SparseAutoencoder":
        """Set the thresholds so that x `(..., d_in)` has a mean count of k. Returns the layer.

        Call it after training to spend more iterations on a lower error, or to move to other data.

        Args:
            x: Typical samples. A few thousand fix the count to about 1%.
            iters: A new number of steps, which a state dict then carries.
        """
        iters = self.iters if iters is None else check_count(iters, "iters")
        rows = self._checked(x, "x", self.d_in)[0].reshape(-1, self.d_in)
        if not self._survey(rows)[1]:
            raise ValueError("x has no spread; pass at least two different samples")
        if not self._is_started():
            self._start(rows)
        thresholds = code(*self._in_units(rows), self._plan(iters=iters), None, pooled=True)
        self._resize(iters + 1)
        self.log_thresholds.copy_(agreed(upkeep.logarithms(thresholds.thresholds)))
        self.steps.clamp_(min=upkeep.RISE)
        self._started = True
        return self

    def _survey(self, x: Tensor) -> tuple[int, bool, int]:
        """Refuse what is not finite. Gives the samples, whether they can start it, and the step."""
        flat = (x == (self.centre if len(x) == 0 else x[0].where(~self.given, self.centre))).all()
        faults = [~x.isfinite().all(), ~(self.weight.sum() + self.shift.sum()).isfinite(), flat]
        numbers = torch.stack([*faults, self.steps.new_full((), len(x))])
        bad, broken, flat, samples, step = [*summed(numbers).tolist(), int(self.steps)]
        if bad:
            raise ValueError("x holds NaN or inf; drop those samples. The layer is unchanged")
        if broken:
            raise ValueError("the layer's parameters hold NaN or inf; go back to a checkpoint")
        return samples, not flat, step

    def _start(self, x: Tensor) -> None:
        if not self.given:
            self.centre.copy_(agreed(upkeep.centre_of(x)))
            self.weight.copy_(agreed(upkeep.first_weight(x - self.centre, self.weight)))
        self.scale.copy_(agreed(upkeep.scale_of(x - self.centre)))

    def _learn(self, x: Tensor) -> Tensor:
        """The codes of a training batch, from which the layer learns all that has no gradient."""
        renewing = torch.is_grad_enabled() and self.weight.requires_grad
        samples, varied, step = self._survey(x)
        if samples == 0 or (step == 0 and not varied):
            if samples:
                warnings.warn(_NO_START, stacklevel=3)
            return self._codes(x)
        with torch.no_grad():
            if step == 0:
                self._start(x)
            share = 1.0 if step >= upkeep.RISE or self.given else upkeep.share_of_k(step)
            (atoms, centred), plan = self._in_units(x), self._plan(share)
            stored = self._thresholds(x.dtype) if step else None
            codes, thresholds, fill = code(atoms, centred, plan, stored, pooled=True, counted=True)
            assert fill is not None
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
        self.weight[index] = torch.where(spare[:, None], fresh, self.weight[index])
        self.usage[index] = self.usage[index].masked_fill(spare, mean)
        codes[:, index] *= ~spare

    def _resize(self, size: int) -> None:
        if size != len(self.log_thresholds):
            with torch.inference_mode(False):
                self.log_thresholds = self.log_thresholds.new_zeros(size)

    def _plan(self, share: float = 1.0, iters: int | None = None) -> Plan:
        return Plan(self.k * share, self.n_atoms, iters or self.iters, self.nonneg)

    def _checked(self, value: Any, name: str, size: int) -> tuple[Tensor, torch.dtype]:
        """`value` in float32 at least, and the dtype of the result."""
        x = check_features(value, name, size, 0, self.weight)
        return x.to(working_dtype(x.dtype)), x.dtype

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

    def _codes(self, x: Tensor) -> Tensor:
        with torch.no_grad():
            thresholds = self._thresholds(x.dtype) if self._is_started() else None
            return code(*self._in_units(x), self._plan(), thresholds).values.mul_(self._scale())

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        saved = state.get(f"{prefix}log_thresholds")
        if isinstance(saved, Tensor) and saved.ndim == 1 and len(saved) > 1:
            self._resize(len(saved))
        super()._load_from_state_dict(state, prefix, *args)
        self._started = False
        self._is_started()

    def extra_repr(self) -> str:
        k = f"k={self.k:g}"
        return f"{self.d_in}, {self.n_atoms}, {k}, iters={self.iters}, nonneg={self.nonneg}"
