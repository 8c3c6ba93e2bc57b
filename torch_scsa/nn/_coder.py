"""What `SparseLinear` and `SparseConv2d` share: their parameters, settings and iteration."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_scsa._base.asserted import in_range
from torch_scsa._base.checks import check_count, check_flag
from torch_scsa._base.tensors import as_tensor, result_dtype, working_dtype
from torch_scsa.engine._loop import repeat
from torch_scsa.engine._problem import lam_per_noise
from torch_scsa.objective._constraint import sign_constraint
from torch_scsa.objective._objective import PLAIN
from torch_scsa.objective._prox import ContinuousProx
from torch_scsa.steps._proximal import extrapolate, proximal_gradient

Shape = tuple[int, ...]

# The step is this share of 1/‖D‖², whose estimate is from below.
_MARGIN = 0.9
# The threshold θ is at most this share of σ, so that its slope is at most 2. At θ = σ it would
# jump, and near that, gradients through many steps explode.
_CONCAVITY = 0.5
# λ and σ/λ stay within this factor of 1, so that their products and quotients fit in float32.
_RANGE = 1e12
# FISTA's momentum is held here. Nearer to 1 it rings, and a deep layer would not settle.
_MOMENTUM = 0.9
_PER_CALL = ("lam", "weights", "noise_std", "row_weights")
# For each value of `nonneg`. Made here, they are constants to the compiler and stay out of pickles.
_PROX = {flag: ContinuousProx(PLAIN.constrained(sign_constraint(flag))) for flag in (False, True)}


def _bounded_exp(log: Tensor) -> Tensor:
    return log.to(working_dtype(log.dtype)).clamp(-math.log(_RANGE), math.log(_RANGE)).exp()


def _setting(value: Any, name: str, shape: Shape, like: Tensor, sample_ndim: int = 0) -> Tensor:
    """A setting that broadcasts to `shape`.

    With `sample_ndim`, one that has fewer axes than `shape` gives a value to each sample.
    """
    tensor = in_range(value, name)
    if not isinstance(tensor, Tensor):
        assert tensor is not None
        return like.new_ones(()) * tensor
    given = tuple(tensor.shape)
    own = given + (1,) * (sample_ndim if len(given) < len(shape) else 0)
    fits = [a == 1 or a == b for a, b in zip(own[::-1], shape[::-1], strict=False)]
    if len(own) > len(shape) or not all(fits):
        each = f"{shape[:-sample_ndim]}, one for each sample, or " if sample_ndim else ""
        raise ValueError(f"{name} has shape {given}; pass {each}{shape}, or 1 for any of its sizes")
    return tensor.to(like).reshape(own)


def check_features(
    value: Any, name: str, channels: int | None, spatial: int, weight: Tensor | None = None
) -> Tensor:
    """A real input of a layer with this weight, in the dtype of the result."""
    x = as_tensor(value, name)
    if x.is_complex():
        raise ValueError(f"{name} is {x.dtype}; pass real values, with the parts as channels")
    if x.layout != torch.strided:
        raise TypeError(f"{name} is a sparse tensor; pass {name}.to_dense()")
    if weight is None:
        return x
    if x.ndim <= spatial or x.shape[-1 - spatial] != channels:
        wanted = f"(..., {channels}{', H, W' if spatial else ''})"
        raise ValueError(f"{name} has shape {tuple(x.shape)}; this layer takes {wanted}")
    dtype = result_dtype(x.dtype, weight.dtype)
    return x.to(dtype) if isinstance(value, Tensor) else x.to(weight.device, dtype)


class _Iterates(NamedTuple):
    codes: Tensor
    previous: Tensor


class Coder(nn.Module):
    """FISTA with the SCSA threshold on a learned dictionary D. Subclasses say how D acts."""

    # The axes of a sample that follow its features or channels.
    _spatial: int

    def __init__(
        self,
        shape: Shape,
        bias: bool,
        iters: int,
        nonneg: bool,
        lam: float,
        sigma: float | None,
        device: Any,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        if dtype is not None and not dtype.is_floating_point:
            raise ValueError(f"dtype is {dtype}; pass a real floating dtype")
        if lam is None or isinstance(lam, Tensor) or isinstance(sigma, Tensor):
            raise TypeError("lam and sigma are starting values; pass numbers, or tensors to a call")
        if not 1 / _RANGE < lam < _RANGE:
            raise ValueError(f"lam is {lam}; pass a number between {1 / _RANGE:g} and {_RANGE:g}")
        sigma = lam / 4 if sigma is None else sigma
        if not sigma > 0:
            raise ValueError(
                f"sigma is {sigma}; pass a number above 0, or inf for the soft threshold"
            )
        self.iters, self.nonneg = check_count(iters, "iters"), check_flag(nonneg, "nonneg")
        self._start = math.log(lam), math.log(sigma / lam)
        self._lam_per_noise = lam_per_noise(shape[0])

        def parameter(*size: int) -> nn.Parameter:
            return nn.Parameter(torch.empty(size, device=device, dtype=dtype))

        self.weight = parameter(*shape)
        self.bias = parameter(shape[1]) if bias else None
        self.log_lam = parameter(shape[0])
        self.log_width = parameter(shape[0]) if sigma < math.inf else None
        self.reset_parameters()

    def __setattr__(self, name: str, value: Any) -> None:
        # The layers around one A hold these as attributes. Here nothing would read them.
        if name in _PER_CALL:
            raise AttributeError(
                f"{type(self).__name__} takes {name} only in a call: layer(x, {name}=...)"
            )
        super().__setattr__(name, value)

    def reset_parameters(self) -> None:
        """Draw random atoms, and return λ, σ and the bias to their starting values."""
        nn.init.normal_(self.weight, std=self.weight[0].numel() ** -0.5)
        constants = zip((self.log_lam, self.log_width, self.bias), (*self._start, 0), strict=True)
        for parameter, value in constants:
            if parameter is not None:
                nn.init.constant_(parameter, value)

    @property
    def atoms(self) -> Tensor:
        """`weight`, with each atom scaled to unit norm."""
        return self._atoms(self.weight.dtype)

    @property
    def lam(self) -> Tensor:
        """λ of each atom: exp(`log_lam`)."""
        return _bounded_exp(self.log_lam)

    @property
    def sigma(self) -> Tensor:
        """σ of each atom: λ·(exp(`log_width`) + 0.9/‖D‖²), where the last term prevents jumps."""
        step = self._step(self._atoms(working_dtype(self.weight.dtype)))
        return self._sigma(self.lam, step, ())

    def _analyse(self, x: Tensor, atoms: Tensor) -> Tensor:
        """Dᵀx."""
        raise NotImplementedError

    def _synthesise(self, codes: Tensor, atoms: Tensor, shape: Shape) -> Tensor:
        """Dz, as a signal that ends in `shape`."""
        raise NotImplementedError

    def _squared_norm(self, atoms: Tensor) -> Tensor:
        raise NotImplementedError

    def _atoms(self, dtype: torch.dtype) -> Tensor:
        rows = self.weight.to(working_dtype(dtype)).flatten(1)
        return nn.functional.normalize(rows).reshape(self.weight.shape).to(dtype)

    def _step(self, atoms: Tensor) -> Tensor:
        # Atoms of unit norm have ‖D‖ ≥ 1.
        return _MARGIN / self._squared_norm(atoms).to(atoms.dtype).clamp(min=1)

    def _sigma(self, lam: Tensor, step: Tensor, trailing: Shape) -> Tensor:
        if self.log_width is None:
            return torch.full_like(lam, math.inf)
        return lam * (step / 2 / _CONCAVITY + _bounded_exp(self.log_width)).reshape(-1, *trailing)

    def _checked(self, value: Any, name: str, channels: int) -> Tensor:
        return check_features(value, name, channels, self._spatial, self.weight)

    def _decode(self, codes: Tensor, shape: Shape) -> Tensor:
        x = self._synthesise(codes, self._atoms(codes.dtype), shape)
        return x if self.bias is None else x + self.bias.reshape(-1, *[1] * self._spatial)

    def forward(
        self,
        x: Tensor,
        *,
        lam: Any = None,
        weights: Any = None,
        noise_std: Any = None,
        row_weights: Any = None,
    ) -> Tensor:
        """The codes of x. Each setting holds for this call only, and receives a gradient.

        Args:
            x: The input.
            lam: λ in place of the learned ones: a number, one for each sample, or a tensor with as
                many axes as the codes that broadcasts to them. σ keeps its learned ratio to it.
            weights: Factors ≥ 0 on the penalty, which broadcast to the codes. σ is raised where
                a large one would make the threshold jump.
            noise_std: The noise level, shaped as `lam`. It sets the paper's λ in place of `lam`.
            row_weights: Factors ≥ 0 on the residual, which broadcast to x. 0 marks a missing
                value, which may be NaN.
        """
        x = self._checked(x, "x", self.weight.shape[1])
        dtype, trailing = x.dtype, (1,) * self._spatial
        # Products follow the layer's dtype and autocast. Sums and thresholds take float32 at least.
        x = x.to(working_dtype(dtype))
        x = x if self.bias is None else x - self.bias.reshape(-1, *trailing)
        atoms = self._atoms(x.dtype)
        safe = step = gain = self._step(atoms)
        atoms = atoms.to(dtype)
        if row_weights is not None:
            rows = _setting(row_weights, "row_weights", tuple(x.shape), x).square().expand_as(x)
            most = rows.amax(tuple(range(-1 - self._spatial, 0)), keepdim=True)
            step = step / most.masked_fill(most == 0, 1)
            x, gain = x.masked_fill(rows == 0, 0), step * rows

        # The step scales the residual, which is smaller than the codes and then safe in half
        # precision. That scales the whole objective, on which the proximal step is then ½.
        def correlate(residual: Tensor) -> Tensor:
            return self._analyse((gain * residual).to(dtype), atoms).to(x.dtype)

        v = correlate(x)
        lam = self._lam_of_call(v, lam, noise_std)
        sigma = self._sigma(lam, safe, trailing).to(x.dtype)
        if weights is not None:
            lam = lam * _setting(weights, "weights", tuple(v.shape), v)
        lam, prox = step * lam, _PROX[bool(self.nonneg)]
        theta = lam / 2
        sigma = sigma.maximum(theta / _CONCAVITY).clamp(min=_RANGE**-2)

        def fista(k: int, state: _Iterates) -> _Iterates:
            codes, previous = state
            y = extrapolate(codes, previous, min(k / (k + 3), _MOMENTUM)) if k else codes
            residual = x - self._synthesise(y.to(dtype), atoms, tuple(x.shape))
            following = proximal_gradient(codes, y, correlate(residual), 0.5, lam, sigma, prox)
            return _Iterates(following, codes)

        # The first step is from zero, where the residual is x.
        first = prox(v, theta, sigma)
        return repeat(fista, _Iterates(first, first), self.iters - 1).codes.to(dtype)

    def _lam_of_call(self, codes: Tensor, lam: Any, noise_std: Any) -> Tensor:
        if lam is not None and noise_std is not None:
            raise ValueError("lam and noise_std both set λ; pass one of them")
        shape, ndim = tuple(codes.shape), 1 + self._spatial
        if lam is not None:
            return _setting(lam, "lam", shape, codes, ndim)
        if noise_std is not None:
            return self._lam_per_noise * _setting(noise_std, "noise_std", shape, codes, ndim)
        return self.lam.to(codes.dtype).reshape(-1, *[1] * self._spatial)

    def extra_repr(self) -> str:
        return f"bias={self.bias is not None}, iters={self.iters}, nonneg={self.nonneg}"
