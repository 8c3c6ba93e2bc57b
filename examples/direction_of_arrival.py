"""Find the directions of six sources from eight snapshots of a sparse antenna array.

python -m examples.direction_of_arrival
"""

from collections.abc import Sequence

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_scsa as ts
from examples._common import COLORS, make_parser, report, save

SENSORS, APERTURE, DIRECTIONS, SOURCES, SNAPSHOTS, NOISE_STD = 20, 96, 180, 6, 8, 0.3
# The quietest source is this far below the loudest, and the picture ends this far below that.
RANGE_DB, FLOOR_DB = 10, -50


def music(A: Tensor, b: Tensor) -> Tensor:
    """The pseudo-spectrum of MUSIC (Schmidt, 1986), which is told the number of sources."""
    noise = torch.linalg.eigh(b.mT @ b.conj()).eigenvectors[..., :-SOURCES]
    return 1 / (noise.mH @ A).norm(dim=-2)


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    args = make_parser(__doc__, quick="24 scenes, not 256").parse_args(argv)
    generator = torch.Generator().manual_seed(0)
    scenes = 24 if args.quick else 256

    # Positions are in half wavelengths. The sources lie on a grid even in the sine of the angle.
    positions = torch.randperm(APERTURE, generator=generator)[:SENSORS, None]
    sines = torch.arange(DIRECTIONS) * 2 / DIRECTIONS - 1
    A = torch.exp(1j * torch.pi * positions * sines)
    present = torch.rand(scenes, DIRECTIONS, generator=generator).argsort() < SOURCES
    level = present * 10 ** (-RANGE_DB / 20 * torch.rand(present.shape, generator=generator))
    waves = torch.randn(scenes, SNAPSHOTS, DIRECTIONS, dtype=A.dtype, generator=generator)
    truth = level[:, None] * waves
    b = ts.problems.measure(A, truth, noise_std=NOISE_STD, seed=generator)

    def amplitude(x: Tensor) -> Tensor:
        return x.norm(dim=1) / SNAPSHOTS**0.5

    spectra = {
        "SCSA, joint": amplitude(ts.solve(A, b, joint=True).x),
        "SCSA, one by one": amplitude(ts.solve(A, b).x),
        "MUSIC": music(A, b),
    }
    scores = {
        name: 100 * float(ts.metrics.support_recovery_rate(spectrum, level))
        for name, spectrum in spectra.items()
    }
    report("Scenes whose six largest values are the six sources", scores, "%")
    exact = ((spectra["SCSA, joint"] > 0) == present).all(-1).float().mean()
    report("Scenes with no other direction reported", {"SCSA, joint": 100 * float(exact)}, "%")

    angles, sources = sines.asin().rad2deg(), 20 * amplitude(truth)[0].log10()
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    figure.suptitle("The first scene. Circles mark its six sources")
    axes = figure.subplots(1, 3, sharey=True)
    for panel, (name, spectrum) in zip(axes, spectra.items(), strict=True):
        decibels = (20 * spectrum[0].log10()).clamp(min=FLOOR_DB)
        if name == "MUSIC":
            panel.plot(angles, decibels - decibels.max() + sources.max(), color=COLORS["Lasso"])
            panel.set_title("MUSIC, told that there are six")
        else:
            panel.vlines(angles, FLOOR_DB, decibels, color=COLORS["SCSA"])
            panel.set_title(f"{name}: {int(spectrum[0].count_nonzero())} directions")
        panel.plot(angles, sources, "ko", fillstyle="none")
        panel.set(xlabel="Angle (degrees)", xlim=(-90, 90), ylim=(FLOOR_DB, 5))
    axes[0].set_ylabel("Amplitude (dB)")
    save(figure, args.out, "direction_of_arrival")
    return scores


if __name__ == "__main__":
    main()
