"""`solve` as a layer."""

from typing import Any

from torch import Tensor

from torch_scsa._solve_fixed import check_fixed, solve_checked
from torch_scsa.engine._input import Settings
from torch_scsa.engine._options import Options
from torch_scsa.engine._solution import Solution
from torch_scsa.linear._surveyed import prepare_surveyed
from torch_scsa.nn._fixed import Fixed
from torch_scsa.nn._followed import Builder
from torch_scsa.objective._loss import Loss
from torch_scsa.operators import Operator


class SCSA(Fixed):
    """`solve` as a layer, which maps b `(..., n)` to a sparse x `(..., m)`.

    x is a stationary point of ‖Ax − b‖² + λσ Σᵢ wᵢ (1 − exp(−|xᵢ|/σ)), where w is `weights`. The
    arguments are those of `solve`, so the default method is `"auto"`, which puts the penalty on
    ‖aᵢ‖·xᵢ for the columns aᵢ of A. With `transform`, x is the signal itself.

    The layer keeps what it derives from A, such as a factorisation, until A's values change. A,
    `lam`, `sigma_min`, `weights`, `bounds`, `total` and a `Poisson` background are trained if given
    as `nn.Parameter`s; other tensors are copied into buffers. A loss of your own is moved, saved
    and trained with the layer if it is also an `nn.Module`.

    Use this layer for a converged answer with a status. Its stopping tests make the CPU wait for a
    GPU, unless `iters` fixes the number of iterations. It is then one graph, for `torch.compile`,
    `torch.export`, `torch.vmap` and CUDA graphs. A is then prepared ahead of the calls, unless it
    is trained, is an operator of your own, or is a matrix with `row_weights`.

    A call may replace `noise_std`, `lam`, `sigma_min`, `weights`, `x0`, `row_weights`,
    `max_nonzeros`, `max_residual`, `loss`, `bounds` and `total`, as in `layer(b, lam=predicted)`,
    with the gradients that `solve` gives. Each call checks the values, so a parameter that training
    takes out of range raises an error. To keep one in range, register `nn.Softplus()` on it with
    `torch.nn.utils.parametrize`.

    Example:
        >>> A, b, _ = ts.problems.make_problem(30, 60, 4, batch=8, noise_std=0.01)
        >>> layer = SCSA(torch.nn.Parameter(A), noise_std=0.01)
        >>> layer(b).square().sum().backward()
        >>> layer.A.grad.shape, bool(layer.solve(b).converged.all())
        (torch.Size([30, 60]), True)
    """

    _factor = True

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
        nonneg: bool = False,
        groups: Any = None,
        joint: bool = False,
        row_weights: Any = None,
        max_nonzeros: Any = None,
        max_residual: Any = None,
        iters: int | None = None,
        loss: Loss | None = None,
        bounds: Any = None,
        total: Any = None,
    ) -> None:
        settings = Settings(
            *(noise_std, lam, sigma_min, weights, x0, tol, max_iter, fused, progress, options),
            *(transform, nonneg, groups, joint, row_weights, max_nonzeros, max_residual),
            *(loss, bounds, total),
        )
        depth = 0 if iters is None else check_fixed(method, iters, settings)
        super().__init__(A, method, settings)
        if depth:
            self._fix(depth)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "iters" and not self._extended:
            raise AttributeError("iters is fixed when the layer is built; build another SCSA")
        super().__setattr__(name, value)

    def forward(self, b: Any, **settings: Any) -> Tensor:
        """Return x, `(..., m)`. The settings replace the layer's for this call."""
        return self.solve(b, **settings).x

    def solve(self, b: Any, **settings: Any) -> Solution:
        """Return the whole `Solution`, of which `forward` gives only x."""
        if not self._depth:
            return self._solve(b, settings)
        given = self._settings_for(settings)
        iters = check_fixed(self._method, self._depth, given)
        return solve_checked(iters, self._checked(self.A, b, given), given, self._prepared_for)

    def _builder(self) -> Builder:
        return prepare_surveyed

    def _is_free(self, A: Operator) -> bool:
        return False

    def extra_repr(self) -> str:
        how = f"iters={self._depth}" if self._depth else f"method={self._method!r}"
        return ", ".join(filter(None, [super().extra_repr(), how]))
