"""Recover a 512×512 image from a quarter of its Fourier samples: a photograph, and a star field.

python -m examples.fourier_image
"""

import time
from collections.abc import Sequence

import pywt
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_scsa as ts
from examples._common import make_parser, report, save, show, snr, tuned_lasso

NOISE_STD = 0.005


def variable_density(size: int, generator: torch.Generator) -> Tensor:
    """A mask of exactly a quarter of the frequencies, which favours the low ones."""
    frequency = torch.fft.fftfreq(size)
    density = (torch.hypot(frequency[:, None], frequency) + 0.02) ** -2
    order = torch.rand(size, size, generator=generator) / density
    return order <= order.flatten().kthvalue(size**2 // 4).values


def recover(
    image: Tensor, keep: Tensor, W: ts.operators.Wavelet | None, generator: torch.Generator
) -> dict[str, Tensor]:
    """Three estimates of a photograph, whose Lasso is in the basis W, or else of sparse pixels."""
    F = ts.operators.Fourier(keep)
    b = F(image) + NOISE_STD * torch.randn(F.out_shape, dtype=torch.cfloat, generator=generator)

    start = time.process_time()
    solution = ts.solve(F, b, transform=None if W is None else ts.operators.LocalDCT(image.shape))
    print(f"{solution} in {time.process_time() - start:.0f} s of CPU time")

    A, synthesise = (F, torch.clone) if W is None else (F @ W, W)

    def score(x: Tensor) -> float:
        return snr(synthesise(x).real, image)

    decades, weights = ((1.75, 2.75), None) if W is None else ((3.5, 4.5), ~W.coarse_mask())
    lasso = tuned_lasso(A, b, score, decades=decades, tol=3e-5, weights=weights)
    return {
        "Zero-filled": F.adjoint(b).real,
        "Lasso": synthesise(lasso).real,
        "SCSA": solution.x.real,
    }


def main(argv: Sequence[str] | None = None) -> dict[str, dict[str, float]]:
    args = make_parser(__doc__, quick="64×64, not 512×512").parse_args(argv)
    size, generator = 64 if args.quick else 512, torch.Generator().manual_seed(0)

    camera = torch.tensor(pywt.data.camera()) / 255
    photograph = torch.nn.functional.avg_pool2d(camera[None], 512 // size)[0]
    place, brightness = torch.rand(2, size, size, generator=generator)
    stars = (place < 0.04) * 10**-brightness
    # Points spread their energy over all frequencies, so none deserves more samples.
    uniform = torch.randperm(size**2, generator=generator).view(size, size) < size**2 // 4
    W = ts.operators.Wavelet((size, size), "sym4", levels=2 if args.quick else 5)
    # Each with the part of it that the figure shows.
    cases = {
        "Photograph": (photograph, variable_density(size, generator), W, (size // 8, size // 2)),
        "Star field": (stars, uniform, None, (0, 64)),
    }

    figure, results = Figure(figsize=(11, 4.9), layout="constrained"), {}
    for row, (case, (image, keep, basis, (corner, width))) in zip(
        figure.subplots(2, 5), cases.items(), strict=True
    ):
        estimates = recover(image, keep, basis, generator)
        scores = results[case] = {name: snr(x, image) for name, x in estimates.items()}
        report(f"{case}: SNR", scores)
        part = slice(corner, corner + width), slice(2 * corner, 2 * corner + width)
        for panel, (name, x) in zip(row, estimates.items(), strict=False):
            show(panel, x[part], f"{name}: {scores[name]:.1f} dB", 1)
        for panel, name in zip(row[3:], ("Lasso", "SCSA"), strict=True):
            show(panel, 10 * (estimates[name] - image)[part].abs(), f"{name} error × 10", 1)
    save(figure, args.out, "fourier_image", dpi=90)
    return results


if __name__ == "__main__":
    main()
