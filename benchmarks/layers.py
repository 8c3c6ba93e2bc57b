"""Which layer suits which job, before any training.

    OMP_NUM_THREADS=1 python -m benchmarks.layers

Each figure is the SNR of the result in dB, with the noise level told. The photograph is PyWavelets'
camera at 128×128, on which no weights were trained.
"""

from collections.abc import Callable

import pywt
import torch

import torch_scsa as ts
from benchmarks.tables import Rows, print_table
from torch_scsa import operators as ops

SIZE = 128
OF_CODES = {
    "SCSA": ts.SCSA,
    "SCSAFIT 4×4": lambda A, **k: ts.SCSAFIT(A, stages=4, iters=4, **k),
    "SCSANet": ts.SCSANet,
}


def decibels(found: torch.Tensor, truth: torch.Tensor) -> str:
    return f"{-ts.metrics.nmse(found, truth):.1f}"


def noisy(clean: torch.Tensor, snr_db: float) -> tuple[torch.Tensor, float]:
    level = float(clean.square().mean().sqrt()) * 10 ** (-snr_db / 20)
    return clean + level * torch.randn_like(clean), level


def of_codes(A, b, level: float, score: Callable[[torch.Tensor], str]) -> list[str]:
    return [score(build(A, noise_std=level)(b)) for build in OF_CODES.values()]


def rows() -> Rows:
    yield "Job", "Input", *OF_CODES, "SCSAFIT 4×4, LocalDCT", "SCSAConvNet"
    A = ts.problems.make_matrix(250, 500)
    x = ts.problems.make_signals(64, 500, 0.1)
    b, level = noisy(x @ A.T, 40)
    figures = of_codes(A, b, level, lambda found: decibels(found, x))
    yield "Sparse x, Gaussian 250×500, 40 dB", "", *figures, "", ""

    image = torch.tensor(pywt.data.camera())[None] / 255
    image = torch.nn.functional.adaptive_avg_pool2d(image, SIZE)[0]
    patches = image.unfold(0, 8, 8).unfold(1, 8, 8).reshape(-1, 64)
    cosines = torch.cos(torch.pi * torch.outer(torch.arange(8) + 0.5, torch.arange(12)) / 12)
    D = torch.nn.functional.normalize(torch.kron(cosines, cosines), dim=0)
    b, level = noisy(patches, 20)
    figures = of_codes(D, b, level, lambda found: decibels(found @ D.T, patches))
    yield "Denoising 8×8 patches in 144 cosines", decibels(b, patches), *figures, "", ""

    W, frame = ops.Wavelet(image.shape), ops.LocalDCT(image.shape)
    for job, M, snr_db in (
        ("Denoising a photograph", ops.Mask(shape=image.shape), 20),
        ("Half of its pixels, 40 dB", ops.Mask(torch.rand(image.shape) < 0.5), 40),
    ):
        b, level = noisy(M(image), snr_db)
        figures = of_codes(M @ W, b, level, lambda found: decibels(W(found), image))
        nets = (
            ts.SCSAFIT(M, stages=4, iters=4, transform=frame, noise_std=level),
            ts.SCSAConvNet(M, pretrained=True, noise_std=level),
        )
        figures += [decibels(net(b), image) for net in nets]
        yield f"{job} (codes: wavelets)", decibels(M.adjoint(b), image), *figures


if __name__ == "__main__":
    torch.manual_seed(0)
    with torch.no_grad():
        print_table("Which layer", rows())
