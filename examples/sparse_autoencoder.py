"""A sparse autoencoder from `SparseLinear`, beside ReLU and top-k ones at equal sparsity.

python -m examples.sparse_autoencoder
"""

import math
import time
from collections.abc import Callable, Sequence

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import normalize

import torch_scsa as ts
from examples import _photographs
from examples._common import make_parser, save, show

SIDE, ATOMS, ACTIVE, ITERS = 10, 256, 10, 8
# How quickly the weight of a penalty follows the sparsity that it causes.
FEEDBACK = 0.05


class Plain(nn.Module):
    """One linear map and a ReLU."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.Linear(SIDE**2, ATOMS)
        self.weight = nn.Parameter(normalize(torch.randn(ATOMS, SIDE**2)))
        self.bias = nn.Parameter(torch.zeros(SIDE**2))
        with torch.no_grad():
            self.encoder.weight.copy_(self.weight / 4)

    @property
    def atoms(self) -> Tensor:
        return normalize(self.weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.encoder(x - self.bias).relu()

    def decode(self, codes: Tensor) -> Tensor:
        return codes @ self.atoms + self.bias


class TopK(Plain):
    """The same, keeping only the largest codes."""

    def forward(self, x: Tensor) -> Tensor:
        codes = super().forward(x)
        values, places = codes.topk(ACTIVE)
        return torch.zeros_like(codes).scatter(1, places, values)


def sparse_linear(sigma: float | None) -> nn.Module:
    return ts.nn.SparseLinear(
        SIDE**2, ATOMS, bias=True, iters=ITERS, nonneg=True, lam=4, sigma=sigma
    )


def l1(codes: Tensor) -> Tensor:
    return codes.sum()


def count(codes: Tensor) -> Tensor:
    """A smooth count of the non-zeros. Unlike ℓ₁, it does not shrink the large ones."""
    return (1 - torch.exp(-2 * codes)).sum()


# Each with its penalty and learning rate. ReLU is run with its usual penalty, and with the count.
MODELS = {
    "ReLU, ℓ₁": (Plain, l1, 0.03),
    "ReLU": (Plain, count, 0.03),
    "Top-k": (TopK, lambda codes: 0, 0.01),
    "Soft threshold": (lambda: sparse_linear(math.inf), count, 0.02),
    "SparseLinear": (lambda: sparse_linear(None), count, 0.02),
}


def patches(names: tuple[str, ...]) -> Tensor:
    grids = (image.unfold(0, SIDE, 2).unfold(1, SIDE, 2) for image in _photographs.load(names))
    rows = torch.cat([grid.reshape(-1, SIDE**2) for grid in grids])
    return rows - rows.mean(1, keepdim=True)


def whitened() -> tuple[Tensor, Tensor]:
    """Training and test patches of equal contrast."""
    train, test = patches(_photographs.TRAIN), patches(_photographs.TEST)
    variances, axes = torch.linalg.eigh(train.T.cov())
    # The finest detail is mostly noise, and is not raised to the level of the rest.
    spread = (variances + variances.median()).sqrt()
    train, test = (SIDE * normalize(x @ (axes / spread) @ axes.T) for x in (train, test))
    return train, test


def active(codes: Tensor) -> float:
    return float(codes.count_nonzero()) / len(codes)


def train(model: nn.Module, x: Tensor, penalty: Callable, rate: float, steps: int) -> None:
    """The weight of the penalty is steered to give `ACTIVE` codes on average."""
    optimizer = torch.optim.Adam(model.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    weight = 3.0
    for _ in range(steps):
        batch = x[torch.randint(len(x), (256,))]
        codes = model(batch)
        loss = (model.decode(codes) - batch).square().sum() + weight * penalty(codes)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        weight *= math.exp(FEEDBACK * math.tanh(active(codes) / ACTIVE - 1))


def main(argv: Sequence[str] | None = None) -> dict[str, tuple[float, float]]:
    args = make_parser(__doc__, "train for 100 steps, not 1500").parse_args(argv)
    x, test = whitened()
    figure = Figure(figsize=(13, 3.1), layout="constrained")
    figure.suptitle(f"64 of {ATOMS} atoms, and the share of the test variance that all explain")
    results = {}
    print(f"{'':16}{'explained':>10}{'active':>8}{'in training':>13}{'unused':>8}{'seconds':>9}")
    for panel, (name, (make, *recipe)) in zip(figure.subplots(1, 5), MODELS.items(), strict=True):
        torch.manual_seed(0)
        model, start = make(), time.process_time()
        train(model, x, *recipe, 100 if args.quick else 1500)
        seconds = time.process_time() - start
        with torch.no_grad():
            codes = model(test)
            explained = 1 - float((model.decode(codes) - test).square().sum() / test.square().sum())
            trained = active(model(x[::10]))
            atoms = model.atoms[codes.count_nonzero(0).argsort(descending=True)[:128:2]].reshape(
                -1, SIDE, SIDE
            )
        unused = int((codes.count_nonzero(0) == 0).sum())
        print(
            f"{name:16}{explained:10.1%}{active(codes):8.1f}{trained:13.1f}{unused:8}{seconds:9.0f}"
        )
        show(panel, _photographs.mosaic(atoms, 8), f"{name}: {explained:.1%}", 1)
        results[name] = explained, active(codes)
    save(figure, args.out, "sparse_autoencoder")
    return results


if __name__ == "__main__":
    main()
