"""Find the reflectors in a seismic section: spike deconvolution of each trace.

python -m examples.seismic
"""

from collections.abc import Sequence

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_scsa as ts
from examples._common import make_parser, report, save, snr, tuned_lasso

SAMPLES, INTERVAL, PEAK_HZ, NOISE_STD = 200, 0.004, 30, 0.02


def ricker() -> Tensor:
    phase = (torch.pi * PEAK_HZ * INTERVAL * torch.arange(-10, 11)).square()
    return (1 - 2 * phase) * torch.exp(-phase)


def layers(traces: int, generator: torch.Generator) -> Tensor:
    """Reflectivity, `(traces, SAMPLES)`: twelve folded interfaces that a fault cuts."""
    across = torch.linspace(0, 1, traces)[:, None]
    offset, dip, strength, sign = torch.rand(4, 12, generator=generator)
    depth = torch.linspace(20, SAMPLES - 30, 12) + 8 * offset + 10 * (dip - 0.5) * across
    depth = depth + 6 * torch.sin(5 * across) + 7 * (across > 0.6)
    values = (0.3 + 0.7 * strength) * (sign - 0.5).sign()
    return torch.zeros(traces, SAMPLES).scatter_add(1, depth.long(), values.expand_as(depth))


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    args = make_parser(__doc__, quick="8 traces, not 96").parse_args(argv)
    generator = torch.Generator().manual_seed(0)
    truth = layers(8 if args.quick else 96, generator)
    A = ts.operators.Convolution(ricker(), SAMPLES)
    b = A(truth) + NOISE_STD * torch.randn(truth.shape, generator=generator)

    estimates = {"solve": ts.solve(A, b).x, "Lasso": tuned_lasso(A, b, lambda x: snr(x, truth))}
    scores = {name: snr(x, truth) for name, x in estimates.items()}
    report("SNR of the reflectivity", scores)
    spikes = {name: float(x.count_nonzero()) / len(x) for name, x in estimates.items()}
    report("Spikes", {"Truth": float(truth.count_nonzero()) / len(truth), **spikes}, "per trace")

    panels = {"Recorded section": b, "Reflectivity by solve": estimates["solve"]}
    for name, x in estimates.items():
        panels[f"{name} error × 20 ({scores[name]:.1f} dB)"] = 20 * (x - truth)
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    axes = figure.subplots(1, 4, sharey=True)
    extent = (0, len(truth), SAMPLES * INTERVAL, 0)
    for panel, (title, section) in zip(axes, panels.items(), strict=True):
        panel.imshow(section.T.numpy(), "bwr", vmin=-1, vmax=1, aspect="auto", extent=extent)
        panel.set(title=title, xlabel="Trace")
    axes[0].set_ylabel("Time (s)")
    save(figure, args.out, "seismic")
    return scores


if __name__ == "__main__":
    main()
