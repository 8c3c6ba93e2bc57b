"""Find the directions of three sources from 20 snapshots of 12 sensors, without a grid's error.

python -m examples.direction_of_arrival
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_scsa as ts
from examples._common import COLORS, make_parser, report, save

SENSORS, SNAPSHOTS, SOURCES = 12, 20, 3


def steering(degrees: Tensor) -> Tensor:
    return torch.exp(1j * torch.pi * torch.arange(SENSORS) * degrees.deg2rad().sin()[..., None])


def root_music(b: Tensor, count: int) -> Tensor:
    """Cycles a sample in (−½, ½], from b `(B, L, n)` with forward-backward averaging."""
    covariance, n, found = b.mT @ b.conj(), b.shape[-1], []
    noise = torch.linalg.eigh(covariance + covariance.flip(1, 2).conj()).eigenvectors[..., :-count]
    for projector in (noise @ noise.mH).numpy():
        roots = np.roots([projector.trace(k) for k in range(n - 1, -n, -1)])
        inside = roots[np.argsort(abs(roots))][: n - 1]
        found.append(np.sort(np.angle(inside[-count:])) / (2 * np.pi))
    return torch.tensor(np.array(found))


def bound(atom: Callable[[Tensor], Tensor], positions: Tensor, x: Tensor, noise: float) -> float:
    """The Cramér–Rao bound for unknown complex values `(B, L, K)`, as a root mean square."""
    A, D = atom(positions).mT, (atom(positions + 1e-6) - atom(positions - 1e-6)).mT / 2e-6
    information = (D.mH @ (D - A @ torch.linalg.pinv(A) @ D) * (x.mH @ x)).real
    return noise * float(information.inverse().diagonal(0, 1, 2).mean() / 2) ** 0.5


def errors(scenes: int, snr_db: float, coherent: bool, seed: int = 0) -> tuple[dict, float]:
    """The root mean square errors in degrees, and the share of scenes with the right count."""
    draw = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.complex128}
    angles = torch.tensor([-27, 3, 15]) + 4 * torch.rand(scenes, SOURCES, **draw).real
    x, noise = torch.randn(scenes, SNAPSHOTS, SOURCES, **draw), 10 ** (-snr_db / 20)
    x = x[..., :1] * x[:, :1].sgn() if coherent else x
    b = x @ steering(angles) + noise * torch.randn(scenes, SNAPSHOTS, SENSORS, **draw)
    found = ts.locate(steering, b, torch.arange(-60.0, 61), joint=True)
    # Each true source is matched to the nearest one found, so a missed source counts in full.
    places = found.positions.where(found.x[:, 0] != 0, torch.inf)
    ours = (angles[..., None] - places[:, None]).abs().amin(-1)
    # Coherent sources need spatial smoothing, over as many subarrays as there are sources.
    parts = b.unfold(-1, SENSORS - SOURCES + 1, 1).flatten(1, 2) if coherent else b
    music = (2 * root_music(parts, SOURCES)).asin().rad2deg() - angles
    scores = {
        "locate": float(ours.square().mean().sqrt()),
        "Root-MUSIC": float(music.square().mean().sqrt()),
        "Cramér–Rao bound": bound(steering, angles, x, noise),
    }
    return scores, float((found.count == SOURCES).double().mean())


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    args = make_parser(__doc__, quick="48 scenes, not 200").parse_args(argv)
    scenes, levels = (48, [10, 30]) if args.quick else (200, [0, 10, 20, 30])
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    for panel, kind in zip(axes, ("Coherent", "Independent"), strict=True):
        rows = [errors(scenes, level, kind == "Coherent")[0] for level in levels]
        for name, style, color in zip(rows[0], ("o", "s", "-"), COLORS.values(), strict=True):
            values = [row[name] for row in rows]
            panel.semilogy(levels, values, style, color=color, fillstyle="none", label=name)
        panel.set(title=f"{kind} sources", xlabel="SNR (dB)")
        report(
            f"{kind} sources at 30 dB", {k: 1000 * v for k, v in rows[-1].items()}, "millidegrees"
        )
    axes[0].set_ylabel("RMS error (degrees)")
    axes[0].legend()
    save(figure, args.out, "direction_of_arrival")
    return rows[-1]


if __name__ == "__main__":
    main()
