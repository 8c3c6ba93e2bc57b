"""What `SparseAutoencoder` is compared with. They take centred data of unit variance."""

import numpy as np
import spams
import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, mse_loss, normalize, threshold


class Rival(nn.Module):
    """Unit atoms that start near samples of x, which suits both rivals better than random ones."""

    def __init__(self, x: Tensor, n_atoms: int, k: int) -> None:
        super().__init__()
        samples = normalize(x[torch.randint(len(x), (n_atoms,))])
        self.weight = nn.Parameter(normalize(samples + normalize(torch.randn_like(samples)) / 2))
        self.bias, self.k = nn.Parameter(torch.zeros(x.shape[1])), k

    @property
    def atoms(self) -> Tensor:
        return normalize(self.weight)

    def decode(self, codes: Tensor) -> Tensor:
        return codes @ self.atoms + self.bias

    def forward(self, x: Tensor) -> Tensor:
        return self.decode(self.encode(x))


class BatchTopK(Rival):
    """BatchTopK (arXiv 2412.06410), with the auxiliary loss that revives dead atoms."""

    def __init__(self, x: Tensor, n_atoms: int, k: int) -> None:
        super().__init__(x, n_atoms, k)
        self.encoder = nn.Linear(x.shape[1], n_atoms)
        self.encoder.weight.data, self.encoder.bias.data = (
            self.weight.data / 4,
            torch.zeros(n_atoms),
        )
        self.idle, self.threshold = torch.zeros(n_atoms), 0.0

    def loss(self, x: Tensor) -> Tensor:
        scores, atoms = self.encoder(x - self.bias).relu(), self.atoms
        least = np.partition(scores.detach().numpy().ravel(), -self.k * len(x))[-self.k * len(x)]
        codes = threshold(scores, float(least), 0)
        residual = x - self.bias - codes @ atoms
        self.idle = (self.idle + 1) * (codes.detach().sum(0) == 0)
        if not (dead := self.idle > 100).any():
            return residual.square().mean()
        spare = scores[:, dead]
        values, places = spare.topk(min(x.shape[1] // 2, spare.shape[1]), sorted=False)
        revived = torch.zeros_like(spare).scatter(1, places, values) @ atoms[dead]
        return residual.square().mean() + mse_loss(revived, residual.detach()) / 32

    def calibrate(self, x: Tensor) -> None:
        self.threshold = float(self.encoder(x - self.bias).flatten().topk(self.k * len(x))[0][-1])

    def encode(self, x: Tensor) -> Tensor:
        return threshold(self.encoder(x - self.bias), self.threshold, 0, inplace=True)


class MatchingPursuit(Rival):
    """k steps of matching pursuit, trained through the steps, as in SAELens's architecture."""

    def _pursue(self, x: Tensor) -> tuple[Tensor, Tensor]:
        atoms, residual = self.atoms, x - self.bias
        with torch.no_grad():
            left, index = residual.clone(), []
            for _ in range(self.k):
                value, best = (left @ atoms.T).max(1)
                left -= value.relu()[:, None] * atoms[best]
                index.append(best)
        codes, index = x.new_zeros(len(x), len(atoms)), torch.stack(index)
        for best, chosen in zip(index, embedding(index, atoms).unbind(), strict=True):
            value = (residual * chosen).sum(1, keepdim=True).relu()
            residual = residual - value * chosen
            codes.scatter_add_(1, best[:, None], value.detach())
        return codes, residual

    def loss(self, x: Tensor) -> Tensor:
        return self._pursue(x)[1].square().mean()

    def calibrate(self, x: Tensor) -> None:
        """Its count needs no threshold."""

    def encode(self, x: Tensor) -> Tensor:
        return self._pursue(x)[0]


class OrderRecursive(nn.Module):
    """SPAMS's OMP on a trained layer's atoms, stopped in each sample by a price on atoms.

    Its codes may be negative, which gives it twice the choice.
    """

    def __init__(self, layer: nn.Module, x: Tensor, k: int) -> None:
        super().__init__()
        self.atoms = normalize(layer.atoms.detach().double())
        self.bias, self.decode = layer.bias.detach(), layer.decode
        low, high = -10.0, 10.0
        # SPAMS gives only zeros unless every norm is 1 to six digits, which float32 can miss.
        self.dtype, self.price = torch.float32, low
        if not self.encode(x[:1]).any():
            self.dtype = torch.float64
        for _ in range(12):
            self.price = (low + high) / 2
            over = self.encode(x).count_nonzero() > k * len(x)
            low, high = (self.price, high) if over else (low, self.price)
        if not self.encode(x).any():
            raise SystemExit("SPAMS has refused the atoms")

    def encode(self, x: Tensor) -> Tensor:
        X, D = (np.asfortranarray(t.to(self.dtype).numpy().T) for t in (x - self.bias, self.atoms))
        codes = spams.omp(X, D, L=min(D.shape), lambda1=float(np.exp(self.price)), numThreads=1)
        return torch.from_numpy(codes.T.toarray()).float()

    def forward(self, x: Tensor) -> Tensor:
        return self.decode(self.encode(x.flatten(0, -2))).view_as(x)
