"""The base class of the losses that users pass."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from torch_scsa._base.layout import Layout
from torch_scsa._base.private import has_saved_tensor_hooks, is_exporting
from torch_scsa._base.rows import median, norm, total
from torch_scsa._base.tensors import is_compiling

Elementwise = Callable[[Tensor], Tensor]

# A label or a count of 0 that is predicted with confidence keeps this weight, so that one step of
# reweighted least squares cannot run far.
LEAST_WEIGHT = 0.02
# The fourth root of the resolution of float64, which suits a second difference.
_DIFFERENCE = 1e-4
# The median modulus of Gaussian noise of level 1, real and complex.
_MEDIAN_MODULUS = {False: 0.6745, True: 0.8326}
# A residual within this many levels is taken for noise.
_SOUND = 3.0


def _derivative(function: Callable[[Tensor, Tensor], Tensor], z: Tensor, b: Tensor) -> Tensor:
    """That of an elementwise function in z."""
    if is_compiling() and is_exporting():
        # An exported graph cannot hold autograd, so it takes a difference in double precision.
        wide, b = z.double(), b.double()
        step = _DIFFERENCE * (1 + wide.detach().abs()).sqrt()
        rise: Tensor = function(wide + step, b) - function(wide - step, b)
        return (rise / (2 * step)).to(z.dtype)
    if not is_compiling() and (z.is_inference() or b.is_inference()):
        # Tensors of inference mode cannot take part in autograd.
        with torch.inference_mode(False), torch.no_grad():
            return _derivative(function, z.clone(), b.clone())
    if is_compiling() or not has_saved_tensor_hooks():
        slope: Tensor = torch.func.grad(lambda z: function(z, b).sum())(z)
        return slope
    # `torch.func` has only its forward mode inside a checkpoint.
    tangent: Tensor = torch.func.jvp(lambda z: function(z, b), (z,), (torch.ones_like(z),))[1]
    return tangent


class Loss(ABC):
    """How far a prediction z = Ax is from the measurements b: Σᵢ ℓ(zᵢ, bᵢ) replaces ‖Ax − b‖².

    A subclass needs only `value`. It must be smooth, and finite for every z. Autograd supplies the
    derivatives, unless `residual` and `curvature` do, which is quicker. Every method acts on each
    entry by itself: z, b and the result are real and have one shape, `(B, n)`.

    With `row_weights` w, row i counts wᵢ² times, as it does in ‖w∘(Ax − b)‖².

    Attributes:
        has_scale: Set this if ℓ is written for noise of level 1 that is added to z. The loss is
            then Σᵢ s²·ℓ(wᵢzᵢ/s, wᵢbᵢ/s), and the solver finds the level s, which it reports as
            `Solution.noise_std`. Without it, z and b reach ℓ in the caller's units, and
            `noise_std` is refused.
        needs: The values of b that `allows` accepts, in words, for the error message.

    Example:
        >>> class Exponential(ts.losses.Loss):
        ...     "Waiting times with the mean exp(z)."
        ...     needs = "times above 0"
        ...
        ...     def value(self, z, b):
        ...         return 2 * (z + b * (-z).exp())
        ...
        ...     def mean(self, z):
        ...         return z.exp()
        ...
        ...     def allows(self, b):
        ...         return b > 0
        >>> A, _, x = ts.problems.make_problem(400, 50, 3, seed=0)
        >>> luck = torch.rand(400, generator=torch.Generator().manual_seed(0))
        >>> times = -(10 * x @ A.T).exp() * luck.log()
        >>> bool(ts.metrics.snr(ts.solve(10 * A, times, loss=Exponential()).x, x) > 15)
        True
    """

    has_scale: ClassVar[bool] = False
    needs: ClassVar[str] = "other values"
    # Whether ℓ depends on |z − b| alone, and so takes complex data.
    _radial: ClassVar[bool] = False
    # Whether ℓ is known to be convex in z.
    _convex: ClassVar[bool] = False
    # Whether the model leaves the noise no freedom, so that its level is known to be 1.
    _calibrated: ClassVar[bool] = False
    # Whether some rows only bound z, and push it away from b by about the scale.
    _censors: ClassVar[bool] = False

    @abstractmethod
    def value(self, z: Tensor, b: Tensor) -> Tensor:
        """ℓ: twice the negative log-likelihood, up to a constant. (z − b)² is the Gaussian's."""

    def residual(self, z: Tensor, b: Tensor) -> Tensor:
        """−½·∂ℓ/∂z, which is b − z for the Gaussian."""
        return _derivative(self.value, z, b) / -2

    def curvature(self, z: Tensor, b: Tensor) -> Tensor:
        """½·∂²ℓ/∂z², which is 1 for the Gaussian."""
        # Where ℓ is straight, autograd may divide inf by inf, as it does for `logaddexp`.
        found = -_derivative(self.residual, z, b)
        return found.masked_fill(found.isnan(), 0)

    def weight(self, z: Tensor, b: Tensor) -> Tensor:
        """The weight ≥ 0 of each row in a step of reweighted least squares.

        By default it is the curvature, or more where that is too flat to bound the step.
        """
        return self.curvature(z, b).maximum(self.residual(z, b).abs() / ((b - z).abs() + 1))

    def guess(self, b: Tensor) -> Tensor:
        """The z from which reweighted least squares starts. By default 0."""
        return torch.zeros_like(b)

    def mean(self, z: Tensor) -> Tensor:
        """The b to expect at z, which `SCSARegressor.predict` returns. By default z."""
        return z

    def allows(self, b: Tensor) -> Tensor:
        """Which entries of b are possible. Any other is an error. By default all are."""
        return torch.ones_like(b, dtype=torch.bool)

    def _for(self, b: Tensor, layout: Layout) -> "Loss":
        """The loss for these rows `(B, n)`, with its own tensors laid out as they are."""
        return self

    def _smoothed(self) -> "Loss":
        """A stand-in for steps with no line search. Its residual has the mean 0 at the true z."""
        return self

    def _mapped(self, function: Elementwise) -> "Loss":
        """The same with `function` of each tensor that `_for` has laid out."""
        return self

    def _opening(self) -> "Loss":
        """With `has_scale`, the loss under which to look for a start. It is convex if it can be."""
        return self

    def _spread(self, z: Tensor, b: Tensor, live: Tensor) -> Tensor:
        """With `has_scale`, the level of the noise that b − z shows in the `live` rows."""
        size = (b - z).abs().masked_fill(~live, torch.nan)
        # The median alone is noisy, and outliers inflate it. So it only picks the rows to average.
        sound = size <= median(size) * (_SOUND / _MEDIAN_MODULUS[z.is_complex()])
        return norm(size.where(sound, 0)) * total(sound.to(size.dtype)).clamp(min=1).rsqrt()


def noise_of(loss: Loss, z: Tensor) -> tuple[Tensor, Tensor]:
    """The slope μ′ of the mean b in z, and the standard deviation of b, which is μ′/√curvature."""
    slope = _derivative(lambda z, _: loss.mean(z), z, z).abs()
    return slope, (slope * loss.curvature(z, loss.mean(z)).rsqrt()).nan_to_num(0, 0)
