"""Reconstruct undersampled multi-coil MRI, and score it on k-space samples that were held out.

python -m examples.mri cartesian_ksp.npy
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_scsa as ts
from examples._common import make_parser, recover_image, report, save, show, snr, tuned_lasso

CALIBRATION, LEVELS = 24, 3


def load(path: Path, crop: int | None) -> Tensor:
    """k-space with frequency 0 first, zero-padded to a size that the wavelets divide."""
    kspace = torch.tensor(np.load(path), dtype=torch.complex64)
    if kspace.ndim != 3:
        raise SystemExit(f"{path} has shape {tuple(kspace.shape)}; give (coils, rows, columns)")
    padding = []
    for size in (kspace.shape[2], kspace.shape[1]):
        new = crop or size + -size % 2**LEVELS
        before = new // 2 - size // 2
        padding += [before, new - size - before]
    return torch.fft.ifftshift(torch.nn.functional.pad(kspace, padding), dim=(1, 2))


def calibration_window(shape: Sequence[int]) -> Tensor:
    """A Hann taper over the fully sampled centre of k-space."""
    rows, columns = (torch.fft.fftfreq(size, 1 / size) / CALIBRATION for size in shape)
    taper = [(torch.pi * f).cos().square() * (f.abs() < 0.5) for f in (rows, columns)]
    return torch.outer(*taper)


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    parser = make_parser(__doc__, quick="only the central 48×48 of k-space")
    parser.add_argument("kspace", type=Path, help="centred (coils, rows, columns), 0 if unsampled")
    args = parser.parse_args(argv)

    kspace = load(args.kspace, 48 if args.quick else None)
    sampled, window = (kspace != 0).any(0), calibration_window(kspace.shape[1:])
    blurred = torch.fft.ifft2(kspace * window)
    maps = blurred / torch.linalg.vector_norm(blurred, dim=0)
    # The maps have seen the centre, so none of it can be held out.
    draw = torch.rand(sampled.shape, generator=torch.Generator().manual_seed(0))
    held = sampled & (window == 0) & (draw < 0.1)
    used = sampled & ~held
    print(f"{int(used.sum())} samples a coil are used, and {int(held.sum())} held out")

    A, predict = ts.operators.Sense(maps, used), ts.operators.Sense(maps, held)
    W = ts.operators.Wavelet(tuple(used.shape), "sym4", levels=LEVELS)
    b = kspace[:, used]

    def score(x: Tensor) -> float:
        return snr(predict(x), kspace[:, held])

    search = {"decades": (2, 4), "per_decade": 3, "tol": 1e-4, "weights": ~W.coarse_mask()}
    lasso = W(tuned_lasso(A @ W, b, lambda c: score(W(c)), **search))
    estimates = {"Zero-filled": A.adjoint(b), "Lasso": lasso, **recover_image(A, b)}
    scores = {name: score(x) for name, x in estimates.items()}
    report("SNR of the predicted held-out samples", scores)

    images = {name: torch.fft.fftshift(x.abs()) for name, x in estimates.items()}
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    first, *axes = figure.subplots(1, 5)
    show(first, torch.fft.fftshift(used), f"Samples used: {used.float().mean():.0%}", 1)
    top = float(images["Lasso"].quantile(0.995))
    for panel, (name, image) in zip(axes, images.items(), strict=True):
        show(panel, image.flip(0), f"{name}: {scores[name]:.1f} dB", top)
    save(figure, args.out, "mri", dpi=90)
    return scores


if __name__ == "__main__":
    main()
