"""What `locate` returns."""

from dataclasses import dataclass

from torch import Tensor

from torch_scsa.engine._solution import Status


@dataclass(frozen=True, eq=False)
class Sources:
    """The answer of `locate`, for b of shape `(..., n)`.

    Each sample has K slots. Its sources come first, in ascending order of their first coordinate.
    The rest is padding, with a point of the grid as its position and 0 as its value and errors. So
    `(x[..., None] * atom(positions)).sum(-2)` is the fit to b. K is `max_nonzeros` if that is given
    and at most n; otherwise it is the largest count in the batch. It is at least 1.

    Attributes:
        count: The number of sources, `(...)`.
        positions: `(..., K)` for a grid `(G,)`, and `(..., K, d)` for a grid `(G, d)`.
        x: The values, `(..., K)`, or `(..., L, K)` with `joint`. NaN where b is not finite.
        std: The standard errors of the positions, shaped like them. They assume the right count.
        x_std: The standard errors of the values, shaped like `x`; √E|error|² if they are complex.
        noise_std: The noise level that the residual shows, `(...)`, as in `Solution`.
        status: A `Status` value per sample, `(...)`.

    Example:
        >>> t = torch.arange(20.0)
        >>> pulse = lambda delay: (-(t - delay[..., None]).square() / 8).exp()
        >>> found = ts.locate(pulse, 3 * pulse(torch.tensor(7.25)), t)
        >>> int(found.count), found.positions, bool(found.converged)
        (1, tensor([7.2500]), True)
    """

    count: Tensor
    positions: Tensor
    x: Tensor
    std: Tensor
    x_std: Tensor
    noise_std: Tensor
    status: Tensor

    @property
    def converged(self) -> Tensor:
        """Per sample, whether `status` is `Status.CONVERGED`."""
        return self.status == int(Status.CONVERGED)
