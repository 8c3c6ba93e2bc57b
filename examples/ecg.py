"""Compress an ECG to 30% of its samples, and recover it with no tuning.

python -m examples.ecg [recording.npy]
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pywt
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_scsa as ts
from examples._common import COLORS, make_parser, report, save, snr, tuned_lasso

WINDOW, MEASUREMENTS = 512, 154


def load(path: Path | None, count: int) -> Tensor:
    """At most `count` windows, spread evenly over a recording or over the ECG of PyWavelets."""
    samples = torch.tensor(pywt.data.ecg() if path is None else np.load(path)).float()
    if samples.ndim != 1 or len(samples) < WINDOW:
        raise SystemExit(f"{path} has shape {tuple(samples.shape)}; give 1-D, {WINDOW} or longer")
    windows = samples.unfold(0, WINDOW, WINDOW)
    return windows[:: max(1, len(windows) // count)][:count]


def recover(ecg: Tensor, seed: int = 0) -> dict[str, Tensor]:
    """Each method's estimate of the windows, from random measurements."""
    sensing = ts.problems.make_matrix(MEASUREMENTS, WINDOW, seed=seed)
    b = ecg @ sensing.T
    W = ts.operators.Wavelet(WINDOW, "sym6", levels=5)
    return {
        "SCSA": ts.solve(sensing, b, transform=ts.operators.LocalDCT(WINDOW)).x,
        # At this size one dense matrix is faster than the product `sensing @ W`.
        "Lasso": W(tuned_lasso(W.adjoint(sensing), b, lambda x: snr(W(x), ecg))),
    }


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    parser = make_parser(__doc__, quick="take 2 windows of the recording, not 64")
    parser.add_argument("recording", type=Path, nargs="?", help="a 1-D .npy file of your own")
    args = parser.parse_args(argv)

    ecg = load(args.recording, 2 if args.quick else 64)
    estimates = recover(ecg)
    scores = {name: snr(estimate, ecg) for name, estimate in estimates.items()}
    labels = {"SCSA": "SCSA, no tuning", "Lasso": "Wavelet Lasso, λ tuned on the truth"}
    report(
        f"SNR of an ECG of {ecg.numel()} samples, from {len(ecg) * MEASUREMENTS} measurements",
        # A Windows pipe cannot print λ.
        {"SCSA, no tuning": scores["SCSA"], "Lasso, tuned on truth": scores["Lasso"]},
    )

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    figure.suptitle("An ECG recovered from 30% as many measurements as samples")
    axes = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=(3, 1))
    truth = ecg[:2].flatten()
    for (top, bottom), (name, estimate) in zip(axes.T, estimates.items(), strict=True):
        shown = estimate[:2].flatten()
        top.plot(truth, color=COLORS["Truth"], linewidth=2.5, label="Original")
        top.plot(shown, color=COLORS[name], linewidth=0.8, label="Recovered")
        top.set_title(f"{labels[name]}: {scores[name]:.1f} dB", color=COLORS[name])
        top.legend(frameon=False, loc="upper right", fontsize="small")
        bottom.plot(shown - truth, color=COLORS[name], linewidth=0.6)
        bottom.set(xlabel="Sample", xlim=(0, len(truth)))
        for panel in (top, bottom):
            panel.spines[["top", "right"]].set_visible(False)
    axes[0, 0].set_ylabel("Amplitude")
    axes[1, 0].set_ylabel("Error")
    save(figure, args.out, "ecg")
    return scores


if __name__ == "__main__":
    main()
