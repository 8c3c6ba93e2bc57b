"""The default method on operators: convolutional coding, MRI and a large sparse matrix.

python -m benchmarks.operators [--coding data.npz] [--coils scan.npz] [--against checkout]

Without the files, the problems are made from the photographs of PyWavelets. Times are CPU seconds
on one thread, with set-up counted.
"""

import argparse
import json
import math
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pywt
import scipy.ndimage
import scipy.sparse
import torch
from torch import Tensor

import torch_scsa as ts
from benchmarks.tables import Rows, print_table
from benchmarks.timing import fastest
from torch_scsa import operators as ops

LAM, GAP = 0.1, 3e-4
# A name, A, b, the settings, and the quality of an answer in dB.
Case = tuple[str, Any, Tensor, dict[str, Any], Callable[[Tensor], float]]


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def decibels(signal: Tensor, error: Tensor) -> float:
    return 10 * math.log10(signal.abs().square().mean() / error.abs().square().mean())


def photograph(size: int) -> Tensor:
    return torch.nn.functional.avg_pool2d(
        torch.tensor(pywt.data.camera())[None] / 255, 512 // size
    )[0]


def coding_data(path: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """Filters `(h, w, K)` of unit norm, for which both libraries have one objective; an image."""
    if path:
        with np.load(path) as file:
            filters, image = file["D"], file["s"]
    else:
        image = photograph(128).numpy()
        image = image - scipy.ndimage.gaussian_filter(image, 3)
        corners = np.random.default_rng(0).integers(116, size=(36, 2))
        filters = np.stack([image[i : i + 12, j : j + 12] for i, j in corners], -1)
    return (filters / np.linalg.norm(filters, axis=(0, 1))).astype("f4"), image.astype("f4")


def coding(path: Path | None, repeats: int) -> Rows:
    """SPORCO gets its best ρ, is told when to stop, and keeps no statistics."""
    import sporco.fft
    from sporco.admm.cbpdn import ConvBPDN

    sporco.fft.pyfftw_threads = 1
    filters, image = coding_data(path)
    kernels, b = torch.tensor(filters).permute(2, 0, 1), torch.tensor(image)

    def theirs(steps: int, **options: Any) -> Any:
        fixed = {"MaxMainIter": steps, "RelStopTol": 0, "AuxVarObj": True, "HighMemSolve": True}
        # Its objective is half of ours.
        solver = ConvBPDN(filters, image, LAM / 2, ConvBPDN.Options(fixed | options), dimK=0)
        solver.solve()
        return solver

    def objectives(steps: int, **options: Any) -> np.ndarray:
        return 2 * np.array(theirs(steps, **options).getitstat().ObjFun)

    def ours() -> ts.Solution:
        A = ops.Convolution(kernels, image.shape, mode="circular")
        return ts.solve(A, b, lam=LAM, sigma_min=math.inf)

    def objective(x: Tensor) -> float:
        A = ops.Convolution(kernels, image.shape, mode="circular")
        return float((A(x.double()) - b).square().sum() + LAM * x.double().abs().sum())

    history = objectives(400)
    least = min(history.min(), objective(ours().x))
    trials = [(history, {})]
    for rho in (1.0, 1.4, 2.0):
        options = {"rho": rho, "RelaxParam": 1.9, "AutoRho": {"Enabled": False}}
        trials.append((objectives(130, **options), options))
    finalists = [
        (int(np.argmax(reached)) + 1, options | {"FastSolve": True})
        for values, options in trials
        if (reached := values <= least * (1 + GAP)).any()
    ]
    steps, best = min(finalists, key=lambda pair: timed(lambda: theirs(pair[0], **pair[1]))[0])
    runs = [(timed(ours), timed(lambda: theirs(steps, **best))) for _ in range(repeats)]
    own, peer = (min(side, key=lambda run: run[0]) for side in zip(*runs, strict=True))
    maps = torch.tensor(peer[1].getcoef().squeeze()).permute(2, 0, 1)
    # SPORCO's filters start at a coefficient, and ours are centred on it.
    maps = maps.roll([(taps - 1) // 2 for taps in kernels.shape[1:]], (1, 2))
    yield "Solver", "Iterations", "Above the least objective", "Seconds", "Speed"
    for name, count, x, seconds in (
        ("`solve`", int(own[1].n_iter), own[1].x, own[0]),
        (f"`ConvBPDN`, ρ = {best.get('rho', 'adaptive')}", steps, maps, peer[0]),
    ):
        gap = f"{objective(x) / least - 1:.3%}"
        yield name, count, gap, f"{seconds:.2f}", f"{peer[0] / seconds:.1f}×"


class Coils(ops.Operator):
    """`Sense`, which an older checkout may lack."""

    def __init__(self, maps: Tensor, keep: Tensor) -> None:
        super().__init__(keep.shape, (len(maps), int(keep.sum())))
        self.register_buffer("maps", maps)
        self.fourier = ops.Fourier(keep)

    def forward(self, x: Tensor) -> Tensor:
        return self.fourier(x.unsqueeze(-3) * self.maps)

    def adjoint(self, y: Tensor) -> Tensor:
        return (self.fourier.adjoint(y) * self.maps.conj()).sum(-3)


def fourier_case() -> Case:
    generator, image, f = torch.Generator().manual_seed(0), photograph(256), torch.fft.fftfreq(256)
    order = torch.rand(256, 256, generator=generator) * (torch.hypot(f[:, None], f) + 0.02) ** 2
    F, W = ops.Fourier(order <= order.quantile(0.25)), ops.Wavelet((256, 256), "sym4", levels=4)
    b = F(image) + 0.005 * torch.randn(F.out_shape, dtype=torch.complex64, generator=generator)
    settings = {"weights": ~W.coarse_mask()}
    return "`Fourier @ Wavelet`", F @ W, b, settings, lambda x: decibels(image, W(x).real - image)


def coils_case(path: Path) -> Case:
    with np.load(path) as file:
        maps, keep, b, image, inside = (
            torch.tensor(file[key]) for key in ("maps", "keep", "b", "reference", "inside")
        )
    W = ops.Wavelet(tuple(keep.shape), "sym4", levels=3)

    def psnr(x: Tensor) -> float:
        return decibels(image.max(), (W(x).abs() - image)[inside])

    return "Coils `@ Wavelet`", Coils(maps, keep) @ W, b, {"weights": ~W.coarse_mask()}, psnr


def sparse_case() -> Case:
    rng, shape = np.random.default_rng(0), (5_000, 100_000)
    places = tuple(rng.integers(size, size=10**6, dtype="i4") for size in shape)
    A = scipy.sparse.csc_array((rng.standard_normal(10**6, dtype="f4"), places), shape=shape)
    x = np.zeros(shape[1], "f4")
    x[rng.choice(len(x), 200, replace=False)] = rng.standard_normal(200)
    b, truth = A @ x + 0.01 * rng.standard_normal(shape[0], dtype="f4"), torch.tensor(x)
    return "Sparse 5,000×100,000", A, torch.tensor(b), {}, lambda e: decibels(truth, e - truth)


def solves(coils: Path | None) -> Iterator[tuple[str, int, float, float]]:
    """The name, iterations, quality and seconds of each default solve."""
    for name, A, b, settings, score in (
        fourier_case(),
        *([coils_case(coils)] if coils else []),
        sparse_case(),
    ):
        seconds, solution = timed(lambda: ts.solve(A, b, **settings))  # noqa: B023
        if not solution.converged:
            raise RuntimeError(f"{name} did not converge")
        yield name, int(solution.n_iter), score(solution.x), seconds


def solves_of(checkout: Path, coils: Path | None) -> list[Any]:
    """`solves` with the library in another directory."""
    code = (
        "import json, sys; sys.path.insert(0, sys.argv[1]); import torch, torch_scsa; "
        "del sys.path[0]; from benchmarks.operators import solves; torch.set_num_threads(1); "
        "print(json.dumps(list(solves(sys.argv[2]))))"
    )
    command = [sys.executable, "-c", code, str(checkout), str(coils or "")]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def defaults(coils: Path | None, checkouts: Sequence[Path]) -> Rows:
    yield "Problem", "Version", "Iterations", "dB", "Seconds", "Time over this version's"
    versions = {"this": list(solves(coils)), **{p.name: solves_of(p, coils) for p in checkouts}}
    for k, (*_, own) in enumerate(versions["this"]):
        for version, results in versions.items():
            name, count, quality, seconds = results[k]
            yield name, version, count, f"{quality:.2f}", f"{seconds:.2f}", f"{seconds / own:.1f}"


def one_lasso() -> Rows:
    """`solve` beside one fit by skglm, at the best of a few λ, which only the truth can tell."""
    from skglm import Lasso

    name, A, b, _, score = sparse_case()
    solvers = {"`solve`": lambda: ts.solve(A, b).x} | {
        f"skglm, α={alpha}": lambda a=alpha: Lasso(a, fit_intercept=False).fit(A, b.numpy()).coef_
        for alpha in (4e-5, 2e-5, 1e-5)
    }
    yield name, "dB", "Seconds"
    for solver, work in solvers.items():
        # skglm's first fit compiles.
        work()
        seconds, x = fastest(work)
        yield solver, f"{score(torch.as_tensor(x)):.1f}", f"{seconds:.3f}"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coding", type=Path, help="an .npz with filters D and an image s")
    parser.add_argument("--coils", type=Path, help="an .npz: maps, keep, b, reference, inside")
    parser.add_argument("--against", type=Path, nargs="*", default=[], help="other checkouts")
    parser.add_argument("--only", choices=["coding", "defaults"])
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    tables = {
        "coding": coding(args.coding, args.repeats),
        "defaults": defaults(args.coils, args.against),
    }
    for title, rows in tables.items():
        if args.only in (None, title):
            print_table(title, rows)


if __name__ == "__main__":
    main()
