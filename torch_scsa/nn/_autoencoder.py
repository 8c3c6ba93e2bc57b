"""A sparse autoencoder whose encoder is a solver."""

from numbers import Real
from typing import Any

import torch
from torch import Tensor

import torch_scsa.nn._upkeep as upkeep
from torch_scsa._base.checks import check_count, check_flag
from torch_scsa._base.tensors import is_compiling, working_dtype
from torch_scsa.methods.coding._fits import with_gradient
from torch_scsa.nn._coder import check_features
from torch_scsa.nn._dictionary import Dictionary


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


class SparseAutoencoder(Dictionary):
    """Learns a dictionary in which x `(..., d_in)` has about k active atoms of `n_atoms`.

    It has no encoder weights. With the unit atoms as the rows of D, `encode` seeks the codes z of

        min ‖zD + bias − x‖² + λ·(the number of non-zeros in z).

    `iters` steps of Peaceman–Rachford splitting, with the SCSA threshold and a shrinking σ, pick
    1.5·k atoms on average. Backward elimination drops those that gain less than λ, and least
    squares gives the values of the rest. A sample has at most 3k + 4 atoms.

    Train it with Adam on the mean squared error. In training mode the layer also changes itself
    without gradients. It takes its atoms, bias and units from the first batch. It raises the mean
    number of active atoms from 0.4·k to k over 50 batches, and then adjusts its thresholds to keep
    it there. It replaces atoms that are unused or duplicates. Under `DistributedDataParallel` all
    processes make the same changes. A training batch with NaN or inf raises a `ValueError` and
    changes nothing.

    In `eval()` nothing changes and no sample depends on another, so the layer compiles as one graph
    and exports. A sample that is not finite gives NaN. Before any training or `calibrate`, each
    sample gets up to k atoms of its own.

    Gradients are those of least squares on the support, and keep nothing of the iterations. In
    training mode, if the entries of x have a spread s below 1/8, the parameters' gradients are
    multiplied by 1/(8s)², so that Adam's `eps` does not stall training.

    Args:
        d_in: The size of x.
        n_atoms: The size of the codes.
        k: The mean number of active atoms.
        iters: The steps of splitting, each of two products with a matrix the size of D.
        nonneg: Whether z ≥ 0.
        device: That of the parameters.
        dtype: That of the parameters.

    Attributes:
        atoms: D, `(n_atoms, d_in)`. The parameter behind it is `weight`, whose rows have any norm.
        bias: What `decode` gives for codes of zero, `(d_in,)`.
        iters: The steps of splitting. `calibrate` changes their number.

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
        if dtype is not None and not dtype.is_floating_point:
            raise ValueError(f"dtype is {dtype}; pass a real floating dtype")
        sizes = check_count(d_in, "d_in"), check_count(n_atoms, "n_atoms")
        k, iters = check_mean_count(k, *sizes), check_count(iters, "iters")
        super().__init__(*sizes, k, iters, check_flag(nonneg, "nonneg"), device, dtype)

    @classmethod
    def from_decoder(
        cls, decoder: Any, bias: Any = None, *, k: float, iters: int = 8, nonneg: bool = True
    ) -> "SparseAutoencoder":
        """A layer that starts from a copy of another autoencoder's decoder, or any dictionary.

        Train it further, or `calibrate` it to use the atoms as they are.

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
            layer.given.fill_(1)
        return layer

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

    def calibrate(self, x: Tensor, *, iters: int | None = None) -> "SparseAutoencoder":
        """Set the thresholds so that x `(..., d_in)` has a mean count of k. Returns the layer.

        Call it after training to spend more iterations on a lower error, or if training ended
        before the count had risen to k. The atoms and the bias of a layer that was trained, or
        built by `from_decoder`, stay as they are. Any other layer takes them from x.

        Args:
            x: Typical samples. A few thousand fix the count to about 1%.
            iters: A new number of steps, which a state dict then carries.
        """
        iters = self.iters if iters is None else check_count(iters, "iters")
        rows = self._checked(x, "x", self.d_in)[0].reshape(-1, self.d_in)
        self._calibrate(rows, iters)
        return self

    def _checked(self, value: Any, name: str, size: int) -> tuple[Tensor, torch.dtype]:
        """`value` in float32 at least, and the dtype of the result."""
        x = check_features(value, name, size, 0, self.weight)
        return x.to(working_dtype(x.dtype)), x.dtype

    def extra_repr(self) -> str:
        k = f"k={self.k:g}"
        return f"{self.d_in}, {self.n_atoms}, {k}, iters={self.iters}, nonneg={self.nonneg}"
