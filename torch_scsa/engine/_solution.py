"""What a solver returns."""

import enum
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

# Every solve fills in the fields that have this default, so they are typed as tensors.
_ABSENT: Any = None


class Status(enum.IntEnum):
    """How the solve of one sample ended: the values of `Solution.status`.

    Example:
        >>> Status(1).name
        'MAX_ITER'
    """

    CONVERGED = 0
    """The method's stopping test passed."""
    MAX_ITER = 1
    """The sample ran out of iterations; x is its last iterate."""
    NONFINITE_INPUT = 2
    """The sample's b holds NaN or inf; x is NaN."""
    INFEASIBLE = 3
    """No x was found with Ax = b, or within `max_residual` or `max_nonzeros`; x is the best one."""
    BREAKDOWN = 4
    """The arithmetic overflowed or lost all precision."""


class Route(enum.IntEnum):
    """Which algorithm gave a sample's x: the values of `Solution.route`.

    `"auto"` chooses among those from `MESSAGE_PASSING` to `FIT`, separately for each sample. If
    `lam` or `sigma_min` is given, the route names the algorithm that gave the starting point, from
    which x then went to a stationary point at those values.

    Example:
        >>> A, b, _ = ts.problems.make_problem(100, 200, 10, noise_std=0.01)
        >>> Route(int(ts.solve(A, b).route)).name
        'MESSAGE_PASSING'
    """

    NONE = 0
    """Nothing was solved, since b is zero or not finite."""
    MESSAGE_PASSING = 1
    """A stationary point of the SCSA objective, at a λ and σ that message passing learned."""
    PATH = 2
    """A stationary point of the Lasso or the SCSA objective, reached along the Lasso path."""
    SEARCH = 3
    """An unpenalised fit on a support from the stepwise search, or one cut to a given limit."""
    LEAST_SQUARES = 4
    """Least squares on all columns."""
    FIT = 5
    """The paper's SCSA-FIT. Under `"auto"`, λ and σ are then learned again from its answer."""
    IT = 6
    """The paper's SCSA-IT."""
    LP = 7
    """The paper's SCSA-LP."""
    FRAME = 8
    """The iteration of `transform=`."""
    BASELINE = 9
    """One of `baselines`."""


class ConvergenceWarning(UserWarning):
    """Some samples of a solve did not converge. `Solution.status` says which, and why."""


@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The answer of a solver, for b of shape `(..., n)`.

    Attributes:
        x: The recovered signals, `(..., m)`.
        status: A `Status` value per sample, `(...)`, as are the fields below.
        n_iter: How many times the pair A, Aᴴ was applied, including the work on a starting point.
            A move of the stepwise search in `"auto"` counts as one. A failed first attempt by
            approximate message passing does not count.
        lam: The λ of the objective at which the solve ended. For a least-squares answer it is a λ
            at which that answer is stationary.
        sigma: The σ at which it ended, likewise.
        residual_norm: ‖Ax − b‖, under the `row_weights` if there are any. Under a `loss` it is
            the square root of the magnitude of that loss, with the sign of the loss.
        route: A `Route` value: which algorithm gave x.
        noise_std: The noise level that the solver inferred from the residual, whether or not one
            was stated. Signal that was too small to find counts as noise, and a fit that uses
            up every row gives about 0. Under a loss with a scale, such as `Robust`, it is that
            scale. Under any other loss it is about 1 if b varies as much as the loss predicts. This
            and `route` are None in a `Solution` that was built or stored without them.

    Example:
        >>> import torch, torch_scsa as ts
        >>> solution = ts.solve(torch.eye(3), torch.tensor([0.0, 2.0, 0.0]), noise_std=0.01)
        >>> bool(solution.converged), solution.x.shape
        (True, torch.Size([3]))
    """

    x: Tensor
    status: Tensor
    n_iter: Tensor
    lam: Tensor
    sigma: Tensor
    residual_norm: Tensor
    route: Tensor = _ABSENT
    noise_std: Tensor = _ABSENT

    @property
    def converged(self) -> Tensor:
        """Per sample, whether `status` is `Status.CONVERGED`."""
        return self.status == int(Status.CONVERGED)

    def __repr__(self) -> str:
        parts = [f"x: {tuple(self.x.shape)} {str(self.x.dtype).removeprefix('torch.')}"]
        if total := self.status.numel():
            counts = {status: int((self.status == status).sum()) for status in Status}
            parts.append(f"{counts.pop(Status.CONVERGED)}/{total} converged")
            parts += [f"{count} {status.name}" for status, count in counts.items() if count]
            medians = (
                f"{name}={float(getattr(self, name).detach().nanmedian()):.4g}"
                for name in ("n_iter", "lam", "sigma", "residual_norm")
            )
            parts.append(("median " if total > 1 else "") + ", ".join(medians))
        return f"Solution({', '.join(parts)})"


# `torch.vmap` and `torch.export` can then return one.
torch.export.register_dataclass(Solution, serialized_type_name="torch_scsa.Solution")
