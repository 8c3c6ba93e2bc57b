"""The paper's seven figures."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

import torch_scsa as ts

from .trials import Row

# Label, colour, and marker with line style. SCSA has solid lines.
_STYLES = {
    "oracle": ("Oracle", "black", ":"),
    "basis_pursuit": ("ℓ1", "tab:gray", "s--"),
    "reweighted_l1": ("Reweighted ℓ1", "tab:green", "^--"),
    "lp_quasinorm": ("ℓp, p = 0.5", "tab:purple", "v--"),
    "sl0": ("SL0", "tab:cyan", "d--"),
    "ist": ("IST", "silver", "x--"),
    "fista": ("FISTA", "tab:gray", "s--"),
    "scad": ("SCAD", "tab:brown", "P--"),
    "ilt": ("ILT", "tab:green", "^--"),
    "robust_sl0": ("Robust SL0", "tab:cyan", "d--"),
    "ist_0.5": ("IST-0.5", "tab:purple", "v--"),
    "ist_0.1": ("IST-0.1", "tab:pink", "<--"),
    "lp": ("SCSA-LP", "tab:red", "o-"),
    "it": ("SCSA-IT", "tab:orange", "o-"),
    "fit": ("SCSA-FIT", "tab:red", "o-"),
    "auto": ("auto", "tab:blue", "o-"),
}
_AXES = {
    "sparsity": ("Non-zeros, s", "linear"),
    "noise": ("Noise standard deviation", "log"),
    "median_snr": ("Median SNR (dB)", "linear"),
    "success_rate": ("Success rate", "linear"),
    "support_rate": ("Support recovery rate", "linear"),
    "milliseconds": ("CPU time per problem (ms)", "log"),
    "mse": ("Mean squared error", "log"),
}


def _save(path: Path, panels: int, paint: Callable[..., None], *data: Any) -> None:
    figure = Figure(figsize=(4.2 * panels + 1.8, 3.9), dpi=90, layout="constrained")
    axes = figure.subplots(1, panels, squeeze=False)[0]
    paint(axes, *data)
    for ax in axes:
        ax.grid(alpha=0.25)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    # A palette makes the file a third of the size.
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def _penalties(axes: Any) -> None:
    x, ax = np.linspace(-3.75, 3.75, 1501), axes[0]
    size = np.abs(x)
    ax.plot(x, size, "--", label="|x|")
    ax.plot(x, np.sqrt(size), "--", label="√|x|")
    ax.plot(x, np.log(size + 0.01), "--", label="log(|x| + 0.01)")
    ax.plot(x, -np.expm1(-size / 0.2), label="1 − exp(−|x|/0.2)")
    ax.plot(x, size / (size + 0.2), label="|x|/(|x| + 0.2)")
    ax.plot(x, np.ones_like(x), "k:", label="1 − δ(x)")
    ax.plot(0, 0, "ko", clip_on=False)
    ax.set(xlabel="x", ylabel="f(x)", ylim=(0, 2.5))


def _thresholds(axes: Any) -> None:
    v, ax = np.linspace(-3, 3, 1201), axes[0]
    for sigma in (100, 1, 0.1):
        ax.plot(v, ts.scsa_threshold(v, 1.0, sigma).numpy(), label=f"σ = {sigma}")
    ax.plot(v, v - v.clip(-1, 1), "k--", linewidth=1, label="soft, λ = 1")
    ax.plot(v, v * (v**2 > 2 * 0.1), "k:", linewidth=1, label="hard, λ = 0.1")
    ax.set(xlabel="v", ylabel="scsa_threshold(v, 1, σ)")


def _over_c(axes: Any, exact: list[Row], noisy: list[Row]) -> None:
    titles = ("SCSA-LP, no noise", "SCSA-FIT, noise 0.001")
    for ax, rows, title in zip(axes, (exact, noisy), titles, strict=True):
        for number, s in enumerate(sorted({row.sparsity for row in rows})):
            snr = {row.method: row.mean_snr for row in rows if row.sparsity == s}
            auto, colour = snr.pop("auto", None), f"C{number}"
            c = [float(method.partition("=")[2]) for method in snr]
            ax.plot(c, list(snr.values()), "o-", color=colour, markersize=4, label=f"s = {s}")
            if auto is not None:
                ax.axhline(auto, color=colour, linestyle=":", label=f"auto, s = {s}")
        ax.set(title=title, xlabel="c", xscale="log", ylabel="Mean SNR (dB)")


def _curves(ax: Axes, rows: list[Row], x: str, y: str) -> None:
    for method, (label, colour, style) in _STYLES.items():
        points = [(getattr(row, x), getattr(row, y)) for row in rows if row.method == method]
        if points and (method, y) != ("oracle", "milliseconds"):
            width = 1.1 if style.endswith("--") else 1.7
            ax.plot(*zip(*points, strict=True), style, c=colour, ms=3.5, lw=width, label=label)
    ax.set(xlabel=_AXES[x][0], xscale=_AXES[x][1], ylabel=_AXES[y][0], yscale=_AXES[y][1])


def _over_sparsity(axes: Any, rows: list[Row], measures: tuple[str, ...]) -> None:
    for ax, measure in zip(axes, measures, strict=True):
        _curves(ax, rows, "sparsity", measure)


def _over_noise(axes: Any, rows: list[Row]) -> None:
    for ax, s in zip(axes, sorted({row.sparsity for row in rows}), strict=False):
        _curves(ax, [row for row in rows if row.sparsity == s], "noise", "mse")
        ax.set_title(f"s = {s}")


def draw(results: dict[str, list[Row]], folder: Path) -> None:
    """Write the two figures of functions, and that of each experiment which has results."""
    _save(folder / "penalties.png", 1, _penalties)
    _save(folder / "thresholds.png", 1, _thresholds)
    # `auto` has no c, so alone it gives no curve.
    if all(any(row.method != "auto" for row in results.get(k, ())) for k in ("1-exact", "1-noisy")):
        _save(folder / "experiment_1.png", 2, _over_c, results["1-exact"], results["1-noisy"])
    sweeps = {
        "2": ("success_rate", "milliseconds"),
        "3": ("median_snr", "milliseconds"),
        "4": ("median_snr", "support_rate", "milliseconds"),
    }
    for name, measures in sweeps.items():
        if rows := results.get(name):
            _save(folder / f"experiment_{name}.png", len(measures), _over_sparsity, rows, measures)
    if results.get("5"):
        _save(folder / "experiment_5.png", 3, _over_noise, results["5"])
