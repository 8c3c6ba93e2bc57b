"""`solve` as a layer."""

from typing import Any

from torch import Tensor

from torch_scsa.nn._layer import Layer
from torch_scsa.solvers.driver import Options, Settings, Solution


class SCSA(Layer):
    """Maps b `(..., n)` to a stationary x `(..., m)` of ‖Ax − b‖² + λσ Σᵢ wᵢ (1 − exp(−|xᵢ|/σ)).

    The arguments are those of `solve`. A is factored at the first call, and again whenever its
    values have changed. A, `lam`, `sigma_min` and `weights` train if given as `nn.Parameter`s;
    other tensors are copied into buffers. With `transform`, x is the signal itself.

    Example:
        >>> A, b, _ = ts.problems.make_problem(30, 60, 4, batch=8, noise_std=0.01)
        >>> layer = SCSA(torch.nn.Parameter(A), noise_std=0.01)
        >>> layer(b).square().sum().backward()
        >>> layer.A.grad.shape, bool(layer.solve(b).converged.all())
        (torch.Size([30, 60]), True)
    """

    def __init__(
        self,
        A: Any,
        *,
        method: str = "auto",
        noise_std: Any = None,
        lam: Any = None,
        sigma_min: Any = None,
        weights: Any = None,
        x0: Any = None,
        tol: float | None = None,
        max_iter: int | None = None,
        fused: bool = False,
        progress: bool = False,
        options: Options | None = None,
        transform: Any = None,
    ) -> None:
        settings = Settings(
            noise_std,
            lam,
            sigma_min,
            weights,
            x0,
            tol,
            max_iter,
            fused,
            progress,
            options,
            transform,
        )
        super().__init__(A, method, settings)

    def forward(self, b: Any) -> Tensor:
        """x, `(..., m)`."""
        return self.solve(b).x

    def solve(self, b: Any) -> Solution:
        """x with its status, λ, σ and the rest."""
        return self._solve(b)

    def extra_repr(self) -> str:
        return ", ".join(filter(None, [super().extra_repr(), f"method={self._method!r}"]))
