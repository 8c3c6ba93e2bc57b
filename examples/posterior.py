"""Say how sure each peak of a blurred spectrum is, where neighbouring columns fit almost alike.

python -m examples.posterior
"""

from collections.abc import Sequence

import torch
from matplotlib.figure import Figure

import torch_scsa as ts
from examples._common import COLORS, make_parser, report, save, snr

CHANNELS, WIDTH, NOISE_STD = 100, 4.0, 0.06
PEAKS = {14: 1.0, 39: 0.8, 47: 0.6, 68: 0.25, 86: 0.07}


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    args = make_parser(__doc__, quick="4 spectra, not 64").parse_args(argv)
    channel, truth = torch.arange(float(CHANNELS)), torch.zeros(CHANNELS)
    truth[list(PEAKS)] = torch.tensor(list(PEAKS.values()))
    A = (-((channel[:, None] - channel) / WIDTH).square() / 2).exp()
    noise = torch.randn(
        4 if args.quick else 64, CHANNELS, generator=torch.Generator().manual_seed(0)
    )
    b = A @ truth + NOISE_STD * noise

    x, p = ts.solve(A, b, nonneg=True).x, ts.posterior(A, b, nonneg=True)
    low, high = p.interval(0.95)
    scores = {
        "solve": snr(x, truth.expand_as(x)),
        "Posterior mean": snr(p.mean, truth.expand_as(x)),
    }
    report("SNR", scores)
    real = (truth != 0).expand_as(x).float()
    shares = {"solve's non-zeros": real[x != 0], "Inclusion above 0.9": real[p.inclusion > 0.9]}
    report("True peaks among", {name: 100 * float(v.mean()) for name, v in shares.items()}, "%")

    figure = Figure(figsize=(9, 5.6), layout="constrained")
    data, values, chances = figure.subplots(3, sharex=True, height_ratios=(2, 3, 2))
    data.plot(b[0], ".", color="black", markersize=3)
    data.plot(A @ truth, color=COLORS["Truth"], zorder=0)
    data.set_ylabel("b")
    values.bar(channel, high[0] - low[0], 0.8, low[0], color="#b9d5f1", label="95% interval")
    values.plot(p.mean[0], "_", color=COLORS["SCSA"], label="Posterior mean")
    values.plot(channel[x[0] != 0], x[0, x[0] != 0], "x", color=COLORS["Lasso"], label="solve")
    values.plot(list(PEAKS), list(PEAKS.values()), "ko", fillstyle="none", label="Truth")
    values.set_ylabel("x")
    values.legend()
    chances.bar(channel, p.inclusion[0], color=COLORS["SCSA"])
    chances.set(ylabel="Inclusion", xlabel="Channel", ylim=(0, 1.05))
    save(figure, args.out, "posterior")
    return scores


if __name__ == "__main__":
    main()
