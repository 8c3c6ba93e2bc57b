"""What a method receives and returns: a checked, normalised chunk of samples."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import largest, median, take
from torch_scsa.engine._input import Input, Settings
from torch_scsa.engine._loop import Kernels, Runner
from torch_scsa.engine._options import Options
from torch_scsa.engine._solution import Route, Solution, Status
from torch_scsa.linear._sensing import Sensing
from torch_scsa.objective._groups import Groups
from torch_scsa.objective._objective import Objective
from torch_scsa.objective._penalty import Penalty
from torch_scsa.objective._term import DataTerm
from torch_scsa.steps._frame_threshold import Frame

# The paper sets λ this far above what noise alone is likely to reach.
_MARGIN = 1.05


@dataclass(frozen=True)
class Problem:
    """B samples, in units where A's columns and b are of order 1.

    Attributes:
        b: `(B, n)`, finite, and such that x = 0 does not fit it exactly.
        noise_std, lam, sigma_min, max_nonzeros, max_residual: `(B, 1)`, or None if not given.
        weights, x0: `(B, m)`, or None.
        b_unit, x_unit: `(B, 1)`. The caller's b and noise level are `b_unit` times these, σ is
            `x_unit` times this one, and λ is `b_unit²/x_unit` times this one. A method needs them
            only for constants that its paper states in the caller's units.
        rows: `(B, 1)`, the number of measurements: n, unless a method has found that some are void.
        frame: That of `transform=`, in which x is sparse, or None.
        linearised: Whether these least squares stand in for a loss. Their residual then measures
            changes of that loss, and may lie below `noise_std` without any overfitting.
        row_weights: `(B, n)`, for a method that evaluates columns which `sensing` does not hold.
    """

    sensing: Sensing
    b: Tensor
    noise_std: Tensor | None
    lam: Tensor | None
    sigma_min: Tensor | None
    weights: Tensor | None
    x0: Tensor | None
    max_nonzeros: Tensor | None
    max_residual: Tensor | None
    b_unit: Tensor
    x_unit: Tensor
    rows: Tensor
    tol: float | None
    options: Options
    runner: Runner
    objective: Objective
    frame: Frame | None = None
    linearised: bool = False
    row_weights: Tensor | None = None

    @property
    def penalty(self) -> Penalty:
        """That of the objective."""
        return self.objective.penalty

    @property
    def groups(self) -> Groups:
        """Those of the objective."""
        return self.objective.groups

    @property
    def eps(self) -> float:
        """The resolution of the working dtype."""
        return torch.finfo(self.b.dtype).eps

    def _values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _FIELDS}

    def but(self, **changes: Any) -> "Problem":
        """`dataclasses.replace`, which older compilers cannot trace."""
        return Problem(**{**self._values(), **changes})

    def under(self, loss: DataTerm) -> "Problem":
        """The same problem with another loss."""
        return self.but(objective=self.objective.under(loss))

    def full(self, value: float, dtype: torch.dtype | None = None) -> Tensor:
        """`value` once for each sample, `(B, 1)`."""
        return torch.full_like(self.b_unit, value, dtype=dtype)

    def start(self) -> Tensor:
        """`x0`, or zeros."""
        return self.b.new_zeros(self.b.shape[0], self.sensing.m) if self.x0 is None else self.x0

    def is_steered(self) -> bool:
        """Whether a setting, and not only the noise, decides how large the residual is."""
        given = (self.lam, self.sigma_min, self.max_nonzeros, self.max_residual)
        return any(value is not None for value in given) or not self.objective.is_conic()

    def is_void(self) -> Tensor:
        """Whether x = 0 is allowed and fits b exactly."""
        b, objective = self.b, self.objective
        if objective.is_scale_free():
            return largest(b) == 0
        void = largest(objective.loss.residual(torch.zeros_like(b), b)) == 0
        return void & (largest(objective.constraint.project(0 * self.start())) == 0)

    def weighted(self, lam: Tensor) -> Tensor:
        """λ·wᵢ."""
        return lam if self.weights is None else lam * self.weights

    def typical_weight(self) -> Tensor:
        """The median of the weights above 0."""
        if self.weights is None:
            return self.full(1)
        return median(self.weights.where(self.weights > 0, torch.nan)).nan_to_num(1)

    def take(self, index: Tensor, matrices: Tensor | None = None) -> "Problem":
        """The samples `index`, which use the matrices `matrices` if these are numbered apart."""
        values = self._values()
        parts: dict[str, Any] = {
            name: v.index_select(0, index) for name, v in values.items() if torch.is_tensor(v)
        }
        sensing = self.sensing.take(index if matrices is None else matrices)
        objective, frame = take((self.objective, self.frame), index)
        return self.but(sensing=sensing, objective=objective, frame=frame, **parts)


_FIELDS = tuple(field.name for field in fields(Problem))


class Outcome(NamedTuple):
    """A method's answer in the problem's units: x is `(B, m)`, and the rest `(B, 1)`.

    The driver fills in those that a method leaves out. `root` is the polished x at which
    derivatives are taken, if any are wanted.
    """

    x: Tensor
    status: Tensor
    n_iter: Tensor
    lam: Tensor
    sigma: Tensor
    residual_norm: Tensor | None = None
    route: Tensor | None = None
    noise_std: Tensor | None = None
    root: Tensor | None = None

    def copied(self) -> "Outcome":
        """The same in tensors of its own, which can be written to and take part in training."""
        return Outcome._make(None if field is None else field.clone() for field in self)


def status_of(converged: Tensor) -> Tensor:
    """`CONVERGED` where true, and `MAX_ITER` elsewhere."""
    return torch.where(converged, int(Status.CONVERGED), int(Status.MAX_ITER))


def lam_per_noise(m: int) -> float:
    """The paper's λ for unit noise and unit columns: 2·1.05·Φ⁻¹(1 − 0.5/(2m))."""
    return 2 * _MARGIN * NormalDist().inv_cdf(1 - 0.25 / m)


def group_lam_per_noise(size: int, count: int) -> float:
    """The paper's rule for the norms of `count` groups, by Wilson and Hilferty's χ² quantile."""
    if size == 1:
        return lam_per_noise(count)
    spread = 2 / (9 * size)
    root = 1 - spread + NormalDist().inv_cdf(1 - 0.5 / count) * math.sqrt(spread)
    return 2 * _MARGIN * math.sqrt(size * root**3)


def _no_kernels(*_: Any) -> None:
    return None


class Method(NamedTuple):
    """A solver, as `solve_with` runs it.

    Attributes:
        name: What messages call it.
        run: Solves one chunk.
        max_iter: The default budget of a sample.
        tolerance: Describes the stopping test, given the caller's λ of a sample that missed it.
        route: What `Solution.route` says, unless the `Outcome` has its own.
        takes: The settings that it can honour, of those in `OPTIONAL`. Any other is refused.
        unit_columns: Whether the penalty is on ‖aᵢ‖·|xᵢ|.
        differentiable: Whether the answer is a stationary point, on its support, of the SCSA
            objective at the returned λ and σ, which implicit gradients rely on.
        sample_size: Given n and m, roughly how many numbers a sample keeps in use.
        follows_noise: Whether its λ is proportional to a given `noise_std`.
        kernels: Those that `fused=True` has for a problem, in place of `torch.compile`.
        shortcut: With `fused=True` and no gradient to give, the whole solution, or None.
        calibrated: Whether it takes A as a `DataStep`. That keeps its graph, and gradients go back
            through the method's iterations.
        lowers_lam: Whether a sample reaches a given λ only by converging.
        checks_noise: Whether to warn of a residual far above the stated `noise_std`.
    """

    name: str
    run: Callable[[Problem], Outcome]
    max_iter: int
    tolerance: Callable[[Problem, float], str]
    route: Route = Route.BASELINE
    takes: tuple[str, ...] = ()
    unit_columns: bool = False
    differentiable: bool = True
    sample_size: Callable[[int, int], int] = max
    follows_noise: bool = False
    kernels: Callable[[Sensing, Objective], Kernels | None] = _no_kernels
    shortcut: Callable[[Sensing, Input, Settings], Solution | None] = _no_kernels
    calibrated: bool = False
    lowers_lam: bool = False
    checks_noise: bool = False

    def refused(self, settings: Settings) -> list[str]:
        """The settings in use that it cannot honour."""
        return [name for name in settings.in_use() if name not in self.takes]


def unsolved(problem: Problem) -> Outcome:
    """The answer for b = 0, in tensors that share no memory."""
    return Outcome(
        x=problem.b.new_zeros(problem.b.shape[0], problem.sensing.m),
        status=problem.full(int(Status.CONVERGED), torch.long),
        n_iter=problem.full(0, torch.long),
        lam=problem.full(0),
        sigma=problem.full(math.inf),
        residual_norm=problem.full(0),
        route=problem.full(int(Route.NONE), torch.long),
        noise_std=problem.full(0),
    )
