"""What the recovery examples share: their options, the Lasso to compare with, and the report."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pywt
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

import torch_scsa as ts

COLORS = {"SCSA": "#0b66c3", "Lasso": "#e0701a", "Truth": "#b4b4b4"}


def make_parser(description: str | None, quick: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for results")
    parser.add_argument("--quick", action="store_true", help=quick)
    return parser


def snr(estimate: Tensor, truth: Tensor) -> float:
    """In dB, over all entries of all samples."""
    return -float(ts.metrics.nmse(estimate, truth))


def psnr(estimate: Tensor, truth: Tensor) -> float:
    """In dB, for a peak of 1."""
    return -10 * math.log10(float((estimate - truth).abs().square().mean()))


def tuned_lasso(
    A: Any,
    b: Tensor,
    score: Callable[[Tensor], float],
    *,
    decades: tuple[float, float] = (1, 5),
    per_decade: int = 4,
    tol: float = 1e-5,
    weights: Tensor | None = None,
) -> Tensor:
    """The Lasso at the λ whose answer has the best `score`, in dB. A batch shares one λ.

    λ falls through `decades` below the value at which a typical sample's answer is zero.
    """
    operator = ts.operators.as_operator(A)
    pull = operator.adjoint(b).reshape(-1, math.prod(operator.in_shape))
    top = 2 * float(pull.abs().amax(1).median())
    first, last = decades
    x, path = None, []
    for share in torch.logspace(-first, -last, round((last - first) * per_decade) + 1):
        x = ts.baselines.fista(A, b, lam=top * float(share), weights=weights, x0=x, tol=tol).x
        path.append((score(x), x))
        # Past the peak, smaller values only fit more noise, and are the slowest to solve.
        if path[-1][0] < max(value for value, _ in path) - 0.3:
            break
    return max(path, key=lambda point: point[0])[1]


def photograph(part: bool) -> Tensor:
    """PyWavelets' photographer at 256×256, or 64×64 of it. No weights were trained on it."""
    image = torch.nn.functional.avg_pool2d(torch.tensor(pywt.data.camera())[None] / 255, 2)[0]
    return image[40:104, 90:154] if part else image


def recover_image(A: ts.operators.Operator, b: Tensor) -> dict[str, Tensor]:
    """This library's two estimates of an image: untrained, and through the shipped network."""
    with torch.no_grad():
        return {
            "SCSA": ts.solve(A, b, transform=ts.operators.LocalDCT(A.in_shape)).x,
            "SCSAConvNet": ts.SCSAConvNet(A, pretrained=True)(b),
        }


def report(title: str, scores: dict[str, float], unit: str = "dB") -> None:
    print(title)
    for name, value in scores.items():
        print(f"  {name:<24}{value:6.1f} {unit}")


def save(figure: Figure, folder: Path, name: str, dpi: int = 100) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}.png"
    figure.savefig(path, dpi=dpi)
    print(f"Saved {path}")


def show(panel: Axes, image: Tensor, title: str, top: float, cmap: str = "gray") -> None:
    panel.imshow(image.numpy(), cmap=cmap, vmin=0, vmax=top)
    panel.set_title(title)
    panel.set_axis_off()


def compare(
    title: str,
    given: dict[str, Tensor],
    estimates: dict[str, Tensor],
    truth: Tensor,
    folder: Path,
    name: str,
) -> dict[str, float]:
    """Report each estimate's PSNR, and save them in a row after the `given` images."""
    scores = {method: psnr(x.clamp(0, 1), truth) for method, x in estimates.items()}
    report(f"{title}: PSNR", scores)
    panels = given | {f"{method}: {scores[method]:.1f} dB": x for method, x in estimates.items()}
    figure = Figure(figsize=(2.8 * len(panels), 3.35), layout="constrained")
    figure.suptitle(title)
    for panel, (label, x) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        show(panel, x, label, 1)
    save(figure, folder, name)
    return scores
