"""Find which four of 240 materials a spectrum is mixed from, and in what shares.

python -m examples.unmixing [--spectra LIBRARY.npy]
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.optimize import nnls
from torch import Tensor

import torch_scsa as ts
from examples._common import COLORS, make_parser, report, save

BANDS, MATERIALS, DIPS, MIXED, SNR_DB = 224, 240, 6, 4, 40


def simulated_library(generator: torch.Generator) -> Tensor:
    """Reflectances, as columns: a sloping continuum, times a few absorption bands."""
    wavelength = torch.linspace(0, 1, BANDS)[:, None, None]
    centre, width, depth, slope = torch.rand(4, MATERIALS, DIPS, generator=generator)
    dips = 0.5 * depth * (-(((wavelength - centre) / (0.01 + 0.1 * width)) ** 2)).exp()
    continuum = torch.lerp(slope[:, 0], slope[:, 1], wavelength[..., 0])
    return (0.4 + 0.5 * continuum) * (-dips.sum(-1)).exp()


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    parser = make_parser(__doc__, quick="16 mixtures, not 256")
    parser.add_argument("--spectra", type=Path, help="a spectrum in each column; else simulated")
    args = parser.parse_args(argv)
    generator = torch.Generator().manual_seed(0)
    A = (
        torch.tensor(np.load(args.spectra)).float()
        if args.spectra
        else simulated_library(generator)
    )

    shape = (16 if args.quick else 256, A.shape[1])
    present = torch.rand(shape, generator=generator).argsort() < MIXED
    shares = present * (0.3 + torch.rand(shape, generator=generator))
    shares = shares / shares.sum(-1, keepdim=True)
    noise_std = float((shares @ A.T).square().mean().sqrt()) / 10 ** (SNR_DB / 20)
    b = ts.problems.measure(A, shares, noise_std=noise_std, seed=generator)

    estimates = {
        "solve": ts.solve(A, b, nonneg=True).x,
        "NNLS": torch.tensor(np.stack([nnls(A, row, maxiter=10_000)[0] for row in b])).float(),
    }
    scores = {name: float(ts.metrics.snr(x, shares).median()) for name, x in estimates.items()}
    report("Median SNR of the shares", scores)
    counts = {name: float(x.count_nonzero()) / len(x) for name, x in estimates.items()}
    report("Materials reported", counts, "per mixture")

    figure = Figure(figsize=(12, 3.4), layout="constrained")
    first, *rest = figure.subplots(1, 3)
    first.plot(A[:, present[0]], color=COLORS["Truth"], linewidth=0.8)
    first.plot(b[0], color="black")
    first.set(
        title="The first mixture, and its four materials", xlabel="Band", ylabel="Reflectance"
    )
    colours = (COLORS["SCSA"], COLORS["Lasso"])
    for panel, colour, (name, x) in zip(rest, colours, estimates.items(), strict=True):
        panel.vlines(range(A.shape[1]), 0, x[0], color=colour)
        panel.plot(present[0].nonzero(), shares[0, present[0]], "ko", fillstyle="none")
        panel.set(xlabel="Material", ylabel="Share", ylim=(0, 1.15 * float(shares[0].max())))
        panel.set_title(f"{name}: {int(x[0].count_nonzero())} materials")
    save(figure, args.out, "unmixing")
    return scores


if __name__ == "__main__":
    main()
