"""Draw the picture that opens each guide, from the variables of that guide's first example.

python make/pictures.py [--out docs/images/guides] [GUIDE ...]
"""

import argparse
import os
import re
import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace

import torch
from matplotlib.figure import Figure

import torch_scsa as ts

DOCS = Path(__file__).resolve().parents[1] / "docs"
OURS, PEER, TRUTH = "#0b66c3", "#e0701a", "#303030"


def spikes(panel, found, truth, title, colour=OURS):
    found, truth = torch.as_tensor(found), torch.as_tensor(truth)
    panel.vlines(range(len(found)), 0, found, color=colour, label="Found")
    panel.plot(truth.nonzero(), truth[truth != 0], "o", color=TRUTH, fillstyle="none", label="True")
    panel.set(title=title, xlabel="Entry of x")


def picture(panel, values, title, cmap="gray", **limits):
    panel.imshow(values, cmap=cmap, **limits)
    panel.set(title=title, xticks=[], yticks=[])


def tiled(images, rows):
    """Flattened 8×8 images, side by side in `rows` rows."""
    padded = torch.nn.functional.pad(images.reshape(rows, -1, 8, 8), (0, 1, 0, 1), value=torch.nan)
    return padded.transpose(1, 2).reshape(9 * rows, -1)[:-1, :-1]


def vectors(figure, v):
    left, right = figure.subplots(1, 2)
    spikes(left, v.solution.x[0], v.x[0], "The first sample")
    left.legend()
    for name, found, colour in (("Lasso", v.lasso, PEER), ("solve", v.solution.x, OURS)):
        label = f"{name}: SNR {ts.metrics.snr(found[0], v.x[0]):.1f} dB"
        right.plot(found[0] - v.x[0], color=colour, linewidth=1, label=label)
    right.set(title="Its error", xlabel="Entry of x")
    right.legend()


def regression(figure, v):
    panels = figure.subplots(1, 2, sharey=True)
    for panel, model, colour in zip(panels, (v.model, v.lasso), (OURS, PEER), strict=True):
        title = f"{type(model).__name__}: {(model.coef_ != 0).sum()} features"
        spikes(panel, model.coef_, v.w, title, colour)
        panel.set_xlabel("Feature")
    panels[0].legend()


def noise(figure, v):
    left, middle, right = figure.subplots(1, 3)
    left.plot(v.spoilt[0], ".", color=TRUTH, markersize=3)
    marked = v.outliers[0]
    left.plot(marked.nonzero(), v.spoilt[0, marked], "o", color=OURS, fillstyle="none")
    left.set(title="b, and the outliers found", xlabel="Measurement")
    with warnings.catch_warnings():
        # It advises the robust loss.
        warnings.simplefilter("ignore")
        squared = ts.solve(v.A, v.spoilt[0]).x
    spikes(middle, v.solution.x[0], v.x[0], f"Robust: {v.solution.x[0].count_nonzero()} non-zeros")
    title = f"The squared loss: {squared.count_nonzero()} non-zeros"
    spikes(right, squared, v.x[0], title, PEER)
    middle.legend()


def posterior(figure, v):
    left, middle, right = figure.subplots(1, 3)
    left.plot(v.b, color=TRUTH, linewidth=1)
    left.set(title="b", xlabel="Measurement")
    middle.vlines(v.t, v.low, v.high, color=OURS, alpha=0.4, label="95% interval")
    middle.plot(v.p.mean, ".", color=OURS, markersize=4, label="Mean")
    middle.set(title="The posterior of x", xlabel="Entry of x")
    middle.legend()
    right.bar(v.t, v.p.inclusion, width=1, color=OURS)
    right.set(title="Inclusion probability", xlabel="Entry of x")


def locate(figure, v):
    grid = torch.linspace(0, 1, 1000)
    spectrum = (v.tone(grid).conj() @ v.b).abs() / len(v.b)
    panels = figure.subplots(1, 2, sharey=True, width_ratios=(2, 1))
    for panel in panels:
        panel.plot(grid, spectrum, color=PEER, linewidth=1, label="Fourier transform")
        panel.vlines(v.found.positions, 0, v.found.x.abs(), color=OURS, label="Found")
        panel.plot(v.frequencies, [1] * 3, "o", color=TRUTH, fillstyle="none", label="True")
        panel.set_xlabel("Frequency")
    panels[0].legend(loc=(0.28, 0.3))
    panels[1].set(title="The close pair", xlim=(0.17, 0.245))


def operators(figure, v):
    left, right = figure.subplots(1, 2, sharey=True)
    left.plot(v.b, color=TRUTH, linewidth=1)
    left.set(title="b", xlabel="Measurement")
    spikes(right, v.found, v.x, "x")
    right.legend()


def images(figure, v):
    shown = {"Original": v.image, "Kept pixels": v.A.adjoint(v.b)}
    for name, x in (("transform=", v.untrained), ("SCSAConvNet", v.trained)):
        shown[f"{name}\nSNR {-ts.metrics.nmse(x, v.image):.1f} dB"] = x
    for panel, (title, x) in zip(figure.subplots(1, 4), shown.items(), strict=True):
        picture(panel, x, title, vmin=0, vmax=1)


def layers(figure, v):
    left, middle, right = figure.subplots(1, 3, width_ratios=(1, 2, 1))
    digits = v.images[1500:1516]
    codes = v.coder(digits)
    picture(left, tiled(digits, 4), "16 test digits", "gray_r", vmin=0, vmax=1)
    title = f"Their codes: {codes.count_nonzero() / len(codes):.0f} of 128 atoms each"
    picture(middle, codes, title, "Blues", aspect="auto")
    middle.set(xlabel="Atom", ylabel="Digit")
    picture(right, tiled(v.coder.decode(codes), 4), "Decoded", "gray_r", vmin=0, vmax=1)


def autoencoders(figure, v):
    left, right = figure.subplots(1, 2)
    picture(left, tiled(v.x[:16], 2), "Inputs", "viridis")
    picture(right, tiled(v.sae.atoms, 2), "Learned atoms", "viridis")
    figure.set_figheight(1.6)


def training(figure, v):
    panel = figure.subplots()
    untrained = ts.SCSAFIT(v.A, stages=4, iters=4)
    for label, net, colour in (("Untrained", untrained, PEER), ("Trained", v.net, OURS)):
        errors = [ts.metrics.nmse(x, v.x) for x in net.iterates(v.b)]
        panel.plot(range(1, 5), errors, "o-", color=colour, label=label)
    panel.set(xlabel="Stage", ylabel="NMSE (dB)", xticks=range(1, 5))
    panel.legend()
    figure.set_figwidth(6)


def gpu(figure, v):
    left, right = figure.subplots(1, 2)
    counts = (4, 8, 12, 16, 24, 32, 48)
    solutions = [ts.solve(v.A, v.b, iters=count) for count in counts]
    left.plot(counts, [float(ts.metrics.median_snr(s.x, v.x)) for s in solutions], "o-", color=OURS)
    default = float(ts.metrics.median_snr(ts.solve(v.A, v.b).x, v.x))
    left.axhline(default, color=TRUTH, linestyle=":", label="The default solve")
    left.set(xlabel="iters", ylabel="Median SNR (dB)")
    left.legend()
    right.plot(
        counts, [100 * float(s.converged.float().mean()) for s in solutions], "o-", color=OURS
    )
    right.set(xlabel="iters", ylabel="Converged (%)")


GUIDES = {
    draw.__name__: draw
    for draw in (
        *(vectors, regression, noise, posterior, locate, operators),
        *(images, layers, autoencoders, training, gpu),
    )
}


def first_example(guide):
    """The variables that the guide's first block of Python leaves."""
    text, names = (DOCS / f"{guide}.md").read_text("utf-8"), {}
    torch.manual_seed(0)
    exec(re.search(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)[1], names)
    return SimpleNamespace(**names)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("guides", nargs="*", default=list(GUIDES))
    parser.add_argument("--out", type=Path, default=DOCS / "images/guides")
    args = parser.parse_args()
    folder = args.out.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    # An example may write files.
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for guide in args.guides:
            variables, figure = first_example(guide), Figure((10, 2.9), layout="constrained")
            with torch.no_grad():
                GUIDES[guide](figure, variables)
            figure.savefig(folder / f"{guide}.png", dpi=90)
        os.chdir(folder)


if __name__ == "__main__":
    main()
