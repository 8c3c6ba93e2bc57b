"""Images and recordings: `transform=` and `SCSAConvNet` beside the tools of each field.

python -m benchmarks.images DATA [--only coils ...]

docs/measurements.md says which files the folder DATA holds, and where they are published.
"""

import argparse
import multiprocessing
import resource
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from skimage import data as photographs
from skimage import restoration
from torch import Tensor

import torch_scsa as ts
from benchmarks.timing import fastest
from examples._common import psnr
from examples._operators import blocks
from torch_scsa import operators as ops

Rows = Iterator[Sequence[object]]
OURS = ("`transform=`", "`SCSAConvNet`")


def untrained(A: ops.Operator, b: Tensor, noise_std: float | None = None) -> Tensor:
    return ts.solve(A, b, transform=ops.LocalDCT(A.in_shape), noise_std=noise_std).x


def trained(A: ops.Operator, b: Tensor, noise_std: float | None = None) -> Tensor:
    return ts.SCSAConvNet(A, noise_std=noise_std, pretrained=True)(b)


def score(x: Tensor, image: Tensor) -> float:
    """PSNR of the real part, cropped to the image and clipped to [0, 1]."""
    return psnr(x.real[: image.shape[0], : image.shape[1]].clamp(0, 1), image)


def ours(problems: list[tuple[ops.Operator, Tensor, Tensor]], noise_std: float) -> list[str]:
    """Each method's mean score over (A, b, image), with the noise level unknown and given."""
    return [
        " / ".join(
            f"{np.mean([score(method(A, b, told), image) for A, b, image in problems]):.2f}"
            for told in (None, noise_std)
        )
        for method in (untrained, trained)
    ]


def set11(folder: Path) -> list[Tensor]:
    return [torch.tensor(image) / 255 for image in np.load(folder / "images/set11.npz").values()]


def compressed_sensing(folder: Path) -> Rows:
    yield "Problem", *OURS
    for name, matrix in np.load(folder / "images/block_matrices.npz").items():
        problems = []
        for image in set11(folder):
            padded = torch.nn.functional.pad(image, (0, -image.shape[1] % 33, 0, -len(image) % 33))
            A = blocks(torch.tensor(matrix), padded.shape)
            problems.append((A, A(padded), image))
        yield f"Set11, {name.removeprefix('phi_')}%", *ours(problems, 0)
    scans = np.load(folder / "images/brains.npz")
    A, images = ops.Fourier(scans["keep"]), torch.tensor(scans["images"]) / 255
    yield "Brain scans, 20% radial", *ours([(A, A(image), image) for image in images], 0)


def restoring(folder: Path) -> Rows:
    yield "Problem", "scikit-image", *OURS
    images = [image for image in set11(folder) if image.shape == (256, 256)]
    generator = torch.Generator().manual_seed(0)
    keep, taps = torch.rand(256, 256, generator=generator) < 0.3, torch.arange(-6, 7)
    kernel = torch.outer(*[(-(taps**2) / (2 * 1.6**2)).softmax(0)] * 2)
    mask, everything = ops.Mask(keep), ops.Mask(torch.ones_like(keep))
    blur = ops.Convolution(kernel, (256, 256), mode="circular")

    def biharmonic(b: Tensor, unused: float) -> np.ndarray:
        return restoration.inpaint_biharmonic(mask.adjoint(b).numpy(), ~keep.numpy())

    def wiener(b: Tensor, balance: float) -> np.ndarray:
        return restoration.wiener(b.numpy(), kernel.numpy(), balance)

    def total_variation(b: Tensor, weight: float) -> np.ndarray:
        return restoration.denoise_tv_chambolle(b.reshape(256, 256).numpy(), weight)

    for name, A, level, peer, grid in (
        ("Inpainting from 30%", mask, 0, biharmonic, [0]),
        ("Deblurring, noise 0.01", blur, 0.01, wiener, np.geomspace(1e-3, 0.1, 13)),
        ("Denoising, noise 0.1", everything, 0.1, total_variation, np.geomspace(0.04, 0.16, 9)),
    ):
        noise = level * torch.randn(len(images), *A.out_shape, generator=generator)
        problems = [(A, A(image) + e, image) for image, e in zip(images, noise, strict=True)]
        # The peer's setting is tuned on the truth, for each image.
        best = [max(score(torch.tensor(peer(b, v)), x) for v in grid) for _, b, x in problems]
        yield name, f"{np.mean(best):.2f}", *ours(problems, level)


def coils(folder: Path) -> Rows:
    from sigpy.mri.app import L1WaveletRecon, TotalVariationRecon

    yield "Method", "PSNR, dB", "Seconds"
    scan = dict(np.load(folder / "mri/brain_8_coils.npz"))
    reference, inside = torch.tensor(scan["reference"]), torch.tensor(scan["inside"])
    A, b, level = ops.Sense(scan["maps"], scan["keep"]), torch.tensor(scan["b"]), scan["noise_std"]
    kspace = np.zeros_like(scan["maps"])
    kspace[:, scan["keep"]] = scan["b"]
    # SigPy centres both k-space and the image.
    centred = [np.fft.fftshift(array, (1, 2)) for array in (kspace, scan["maps"])]

    def quality(x: Tensor) -> float:
        return psnr(x.abs()[inside] / reference.max(), reference[inside] / reference.max())

    def sigpy(app: Callable[..., object], lam: float) -> Tensor:
        return torch.tensor(np.fft.ifftshift(app(*centred, lam, show_pbar=False).run()))

    methods = {}
    # At SigPy's default of 100 iterations, TV is far from its best.
    for name, app in (
        ("wavelets", L1WaveletRecon),
        ("TV", partial(TotalVariationRecon, max_iter=300)),
    ):
        runs = [partial(sigpy, app, float(level * share)) for share in np.geomspace(0.1, 0.8, 6)]
        methods[f"SigPy, {name}, λ tuned on the truth"] = max(runs, key=lambda run: quality(run()))
    for name, method in zip(OURS, (untrained, trained), strict=True):
        methods[name] = partial(method, A, b)
        methods[f"{name}, with `noise_std`"] = partial(method, A, b, float(level))
    for name, run in methods.items():
        seconds, x = fastest(run, budget=4, most=3)
        yield name, f"{quality(x):.2f}", f"{seconds:.1f}"


def ecg(folder: Path) -> Rows:
    yield "Gaussian matrix", "`transform=`", "Wavelet coefficients, by `solve(A @ W, b)`"
    windows = torch.tensor(np.load(folder / "ecg_mitbih_100.npy")).float().reshape(-1, 512)[::32]
    frame, W = ops.LocalDCT(512), ops.Wavelet(512, "sym6", levels=5)
    for n in (256, 154):
        scores = []
        for seed in range(5):
            A = ts.problems.make_matrix(n, 512, seed=seed)
            b = windows @ A.T
            both = ts.solve(A, b, transform=frame).x, W(ts.solve(W.adjoint(A), b).x)
            scores.append([-float(ts.metrics.nmse(x, windows)) for x in both])
        yield f"{n}×512", *(f"{s.mean():.1f} ± {s.std():.1f}" for s in np.array(scores).T)


def _cost(method: Callable[..., Tensor], size: int, task: str) -> tuple[float, float]:
    """Seconds, and the peak memory of the process in GB."""
    torch.set_grad_enabled(False)
    camera = torch.tensor(photographs.camera())[None, None] / 255
    image = torch.nn.functional.interpolate(camera, size, mode="bicubic", antialias=True)[0, 0]
    draw = torch.rand(size, size, generator=torch.Generator().manual_seed(0))
    radius = torch.hypot(torch.fft.fftfreq(size)[:, None], torch.fft.fftfreq(size))
    A = ops.Mask(draw < 0.3) if task == "Inpainting" else ops.Fourier(draw * radius**2 < 0.015)
    seconds, _ = fastest(partial(method, A, A(image)), budget=4, most=3)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def cost(folder: Path) -> Rows:
    yield "Problem", *OURS
    for task, size in (("Inpainting", 256), ("Fourier samples", 256), ("Inpainting", 2048)):
        cells = []
        for method in (untrained, trained):
            # A process of its own, so that the peak is this method's.
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, memory = pool.apply(_cost, (method, size, task))
            cells.append(f"{seconds:.1f} s" + f", {memory:.1f} GB" * (size > 256))
        yield f"{task}, {size}²", *cells


TABLES = {table.__name__: table for table in (compressed_sensing, restoring, coils, ecg, cost)}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of test data")
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    args = parser.parse_args(argv)
    for name in args.only:
        print(f"## {name}\n")
        with torch.no_grad():
            for number, row in enumerate(TABLES[name](args.data)):
                print("|", " | ".join(map(str, row)), "|", flush=True)
                if number == 0:
                    print("| --- " * len(row) + "|")
        print()


if __name__ == "__main__":
    main()
