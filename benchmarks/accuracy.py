"""How accurate the default method is, against the paper's solver and a Lasso tuned on the truth.

python -m benchmarks.accuracy [--ecg recording.npy] [--matlab answers.npz]
"""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pywt
import skimage.color
import skimage.data
import torch
from torch import Tensor

import torch_scsa as ts
from benchmarks.tables import Rows, print_table
from examples._common import snr, tuned_lasso
from tests.checks import median_snr, violation
from torch_scsa.problems import make_matrix, make_problem

NOISE_STD = 0.01
WAVELETS = ts.operators.Wavelet(512, "sym6", levels=5)
PROBLEMS = [
    *(("gaussian", s) for s in (10, 50, 105, 140)),
    ("conditioned", 40),
    ("correlated", 25),
    ("binary", 50),
    ("ricker", 10),
]
# Every photograph that scikit-image installs, under its name in `skimage.data`.
PHOTOGRAPHS = """astronaut brick camera cell chelsea clock coffee coins grass gravel
hubble_deep_field immunohistochemistry lfw_subset microaneurysms moon page retina rocket
stereo_motorcycle text"""


def against_fit(count: int, seed: int) -> Rows:
    yield "Matrix", "s", "fit, dB", "auto − fit, dB", "Median ratio", "Mean ratio", "Stationarity"
    for k, (matrix, s) in enumerate(PROBLEMS):
        m = 250 if matrix == "ricker" else 500
        A, b, x = make_problem(
            250, m, s, batch=count, noise_std=NOISE_STD, matrix=matrix, seed=seed + k
        )
        fit = ts.solve(A, b, method="fit", noise_std=NOISE_STD)
        both = [ts.solve(A, b, noise_std=level) for level in (NOISE_STD, None)]
        base, steps = median_snr(fit.x, x), fit.n_iter.double()
        yield (
            matrix,
            s,
            f"{base:.1f}",
            " / ".join(f"{median_snr(auto.x, x) - base:+.2f}" for auto in both),
            " / ".join(f"{steps.median() / auto.n_iter.median():.1f}" for auto in both),
            " / ".join(f"{steps.sum() / auto.n_iter.sum():.1f}" for auto in both),
            f"{max(violation(A, b, auto).max() for auto in both):.1%}",
        )


def without_noise(count: int, seed: int) -> Rows:
    yield "s", "Recovered to 60 dB"
    for s in (120, 130, 140, 150):
        A, b, x = make_problem(250, 500, s, batch=count, seed=seed + s)
        yield s, f"{(ts.metrics.snr(ts.solve(A, b).x, x) > 60).float().mean():.1%}"


def complex_rows(count: int, seed: int) -> Rows:
    yield "Method", "Noise level given, dB", "Not given, dB"
    A, b, x = make_problem(
        200, 500, 60, batch=count, noise_std=NOISE_STD, matrix="fourier", seed=seed
    )
    for method in ("auto", "fit"):
        both = (ts.solve(A, b, method=method, noise_std=level) for level in (NOISE_STD, None))
        yield method, *(f"{median_snr(solution.x, x):.1f}" for solution in both)


def ecg_windows(path: Path | None, count: int) -> Tensor:
    """At most `count` windows of 512 samples, spread evenly over a recording, as coefficients."""
    windows = torch.tensor(pywt.data.ecg() if path is None else np.load(path)).float()
    windows = windows.unfold(0, 512, 512)
    return WAVELETS.adjoint(windows[:: max(1, len(windows) // count)][:count])


def ecg(count: int, seeds: range, path: Path | None) -> Rows:
    yield "Matrix seed", "Lasso, dB", "auto, dB", "Gain, dB", "Windows where auto is ahead"
    windows = ecg_windows(path, count)
    for k in seeds:
        A = WAVELETS.adjoint(make_matrix(256, 512, seed=k))
        b = windows @ A.T
        auto, lasso = ts.solve(A, b).x, tuned_lasso(A, b, lambda found: snr(found, windows))
        ahead = ts.metrics.snr(auto, windows) > ts.metrics.snr(lasso, windows)
        ours, theirs = snr(auto, windows), snr(lasso, windows)
        share = f"{int(ahead.sum())} of {len(ahead)}"
        yield k, f"{theirs:.2f}", f"{ours:.2f}", f"{ours - theirs:+.2f}", share


def blocks(name: str, count: int, seed: int) -> Tensor:
    """At most `count` grey 16×16 blocks of a photograph, drawn without replacement."""
    image = getattr(skimage.data, name)()
    if name == "stereo_motorcycle":
        image = image[0]
    elif name == "lfw_subset":
        image = np.hstack(image[:100, 4:20, 4:20])  # the centre of each face
    grey = skimage.color.rgb2gray(image) if image.ndim == 3 else skimage.img_as_float(image)
    tiles = torch.tensor(grey).float().unfold(0, 16, 16).unfold(1, 16, 16).flatten(0, 1)
    return tiles[torch.randperm(len(tiles), generator=torch.Generator().manual_seed(seed))[:count]]


def psnr_of_both(pixels: Tensor, seed: int) -> Tensor:
    """Of the tuned Lasso and of `solve`, over all the blocks."""
    # A Gaussian matrix times an orthogonal basis is Gaussian, so A can act on the coefficients.
    x = ts.operators.DCT((16, 16)).adjoint(pixels).flatten(1)
    A = make_matrix(128, 256, seed=seed)
    b = x @ A.T
    lasso = tuned_lasso(A, b, lambda found: snr(found, x), decades=(2, 5), per_decade=3)
    both = torch.stack([lasso, ts.solve(A, b).x])
    return -10 * (both - x).square().mean((1, 2)).log10()


def photographs(count: int, seed: int, names: Sequence[str]) -> Rows:
    yield "Photograph", "Lasso, PSNR", "auto, PSNR", "Gain, dB"
    psnr = {
        f"`{name}`": psnr_of_both(blocks(name, count, k), k) for k, name in enumerate(names, seed)
    }
    psnr["Mean"] = torch.stack(list(psnr.values())).mean(0)
    for name, (lasso, auto) in psnr.items():
        yield name, f"{lasso:.2f}", f"{auto:.2f}", f"{auto - lasso:+.2f}"


def against_matlab(path: Path) -> Rows:
    yield "s", "Noise", "Values", "Relative distance", "MATLAB, dB", "fit − MATLAB, dB"
    with np.load(path) as file:
        data = {key: torch.tensor(value).double() for key, value in file.items()}
    keys = torch.stack([data["sparsity"], data["noise_std"], data["rademacher"]], 1)
    # The rows without noise are answers of SCSA-LP.
    for key in keys[data["noise_std"] > 0].unique(dim=0):
        s, noise_std, signs = key.tolist()
        b, x, theirs = (data[name][(keys == key).all(1)] for name in ("b", "x_true", "x_matlab"))
        ours = ts.solve(data["A"], b, method="fit", noise_std=noise_std).x
        distance = ((ours - theirs).norm(dim=1) / theirs.norm(dim=1)).quantile(0.5)
        base, values = median_snr(theirs, x), "±1" if signs else "Gaussian"
        gain = median_snr(ours, x) - base
        yield int(s), noise_std, values, f"{distance:.1e}", f"{base:.2f}", f"{gain:+.2f}"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ecg", type=Path, help="a 1-D .npy file, for the ECG of PyWavelets")
    parser.add_argument("--matlab", type=Path, help="problems with the MATLAB code's answers")
    parser.add_argument("--seed", type=int, default=100, help="the first seed")
    parser.add_argument("--only", nargs="+", metavar="TABLE", help="the names of some tables")
    parser.add_argument("--quick", action="store_true", help="a few signals and photographs")
    args = parser.parse_args(argv)

    count, names = (4, PHOTOGRAPHS.split()[:2]) if args.quick else (128, PHOTOGRAPHS.split())
    tables: dict[str, Callable[[], Rows]] = {
        "fit": lambda: against_fit(2 * count, args.seed),
        "noise-free": lambda: without_noise(2 * count, args.seed),
        "complex": lambda: complex_rows(count, args.seed),
        "ecg": lambda: ecg(count, range(args.seed, args.seed + (1 if args.quick else 3)), args.ecg),
        "photographs": lambda: photographs(count, args.seed, names),
    }
    if args.matlab:
        tables["matlab"] = lambda: against_matlab(args.matlab)
    if unknown := set(args.only or ()) - set(tables):
        parser.error(f"no table {min(unknown)!r}; choose from {list(tables)}, or give --matlab")
    for name in args.only or tables:
        start = time.process_time()
        print_table(name, tables[name]())
        print(f"{time.process_time() - start:.0f} s of CPU time", file=sys.stderr)


if __name__ == "__main__":
    main()
