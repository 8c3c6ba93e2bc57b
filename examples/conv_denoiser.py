"""A denoiser from one `SparseConv2d`, beside the same one with a soft threshold.

python -m examples.conv_denoiser
"""

import math
from collections.abc import Sequence

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_scsa as ts
from examples import _photographs
from examples._common import make_parser, psnr, report, save, show

NOISE, FILTERS, CROP = 25 / 255, 32, 40


class Denoiser(nn.Module):
    """Codes what differs from the local mean, and decodes it."""

    def __init__(self, sigma: float | None) -> None:
        super().__init__()
        self.coder = ts.nn.SparseConv2d(1, FILTERS, 8, 2, 3, iters=6, lam=2 * NOISE, sigma=sigma)
        self.mean = nn.AvgPool2d(9, stride=1, padding=4, count_include_pad=False)
        # This lets the soft threshold make up for its shrinkage.
        self.gain = nn.Parameter(torch.ones(FILTERS, 1, 1))

    def forward(self, noisy: Tensor) -> Tensor:
        mean = self.mean(noisy)
        return mean + self.coder.decode(self.gain * self.coder(noisy - mean), noisy.shape)


def crops(images: list[Tensor]) -> Tensor:
    """One from each image, at a random place and turn."""
    views = []
    for image in images:
        top, left = (int(torch.randint(n - CROP, ())) for n in image.shape)
        views.append(image[top : top + CROP, left : left + CROP].rot90(int(torch.randint(4, ()))))
    return torch.stack(views)[:, None]


def trained(sigma: float | None, steps: int) -> Denoiser:
    torch.manual_seed(0)
    model, images = Denoiser(sigma), _photographs.load(_photographs.TRAIN)
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        clean = crops(images)
        loss = (model(clean + NOISE * torch.randn_like(clean)) - clean).square().sum()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return model.requires_grad_(False)


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    args = make_parser(__doc__, "train for 30 steps, not 800").parse_args(argv)
    steps = 30 if args.quick else 800
    models = {"Soft threshold": trained(math.inf, steps), "SparseConv2d": trained(None, steps)}
    truths = [image[None] for image in _photographs.load(_photographs.TEST)]
    results = {"Noisy": [x + NOISE * torch.randn_like(x) for x in truths]}
    results |= {name: [model(x) for x in results["Noisy"]] for name, model in models.items()}
    each = {name: list(map(psnr, found, truths)) for name, found in results.items()}
    scores = {name: sum(values) / len(values) for name, values in each.items()}
    report(f"Mean PSNR of {len(truths)} test images", scores)

    figure = Figure(figsize=(12, 3.3), layout="constrained")
    *panels, last = figure.subplots(1, 4)
    for panel, (name, found) in zip(panels, results.items(), strict=True):
        show(panel, found[0][0, 20:180, 60:220], f"{name}: {each[name][0]:.1f} dB", 1)
    show(last, _photographs.mosaic(models["SparseConv2d"].coder.atoms[:, 0], 8), "Its filters", 1)
    save(figure, args.out, "conv_denoiser")
    return scores


if __name__ == "__main__":
    main()
