"""How often the gradient of a default solve is far from that of a tight solve in float64.

python -m benchmarks.gradients [--batch 2000] [--seed 21]
"""

import argparse
from collections.abc import Sequence

import torch

import torch_scsa as ts
from benchmarks.tables import Rows, print_table


def share_off(noise: float, told: bool, batch: int, seed: int) -> float:
    """The share of samples whose gradient in b is over 10% off, at the same λ and σ."""
    A, b, x = ts.problems.make_problem(100, 200, 20, batch=batch, noise_std=noise, seed=seed)
    probe = torch.randn(x.shape, generator=torch.Generator().manual_seed(seed))

    def solved(A, b, **settings):
        solution = ts.solve(A, b.requires_grad_(), **settings)
        return solution, torch.autograd.grad((solution.x * probe).sum(), b)[0]

    loose, found = solved(A, b, noise_std=noise if told else None)
    _, tight = solved(A.double(), b.double(), lam=loose.lam, sigma_min=loose.sigma, tol=1e-9)
    return float(((found - tight).norm(dim=1) > 0.1 * tight.norm(dim=1)).float().mean())


def rows(batch: int, seed: int) -> Rows:
    yield "Noise", "Not given", "Given"
    for noise in (0.01, 0.05):
        yield noise, *(f"{share_off(noise, told, batch, seed):.2%}" for told in (False, True))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=21)
    args = parser.parse_args(argv)
    print_table("Gradients", rows(args.batch, args.seed))


if __name__ == "__main__":
    main()
