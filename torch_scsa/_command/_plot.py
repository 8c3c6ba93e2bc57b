"""The picture of `torch-scsa solve --plot`."""

from typing import IO, Any

import numpy as np

from torch_scsa._files import Array, Labels, need
from torch_scsa.engine._solution import Status

PICTURES = (".png", ".pdf", ".svg")
# The samples whose x is drawn.
SHOWN = 3
# The most names that fit below one x.
_NAMED = 20
# Above so many points, a vector file would be slow to open.
_VECTOR_POINTS = 5000


def _name_entries(axes: Any, x: Array, names: list[str]) -> None:
    """Names below all entries if there is room, and otherwise below the largest non-zeros."""
    shown = np.argsort(-np.abs(x))[:_NAMED]
    shown = np.sort(shown if len(x) <= _NAMED else shown[x[shown] != 0])
    style = {"rotation": 30, "ha": "right", "rotation_mode": "anchor", "parse_math": False}
    axes.set_xticks(shown, [names[k] for k in shown], **style)
    axes.set_xlabel("")


def draw(
    file: IO[bytes], suffix: str, first: Array, table: Array, is_sparse: bool, names: Labels | None
) -> None:
    """The `first` few x, and for a batch every sample's non-zeros and residual."""
    batch = len(table) > 1
    height = 4 if first.ndim == 3 else 2
    size = (9, height * len(first) + 2 * batch + 0.5)
    figure = need("matplotlib.figure", "--plot").Figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(len(first) + batch, 2)
    label = "|x|" if np.iscomplexobj(first) else "x"
    for k, x in enumerate(np.abs(first) if np.iscomplexobj(first) else first):
        title = names[0][k] if names and names[0][k] != str(k) else f"Sample {k}"
        axes = figure.add_subplot(grid[k, :])
        # A name may hold dollar signs.
        axes.set_title(f"{title}: {Status(table['status'][k]).name.lower()}", parse_math=False)
        if x.ndim == 2:
            figure.colorbar(axes.imshow(x, cmap="gray"), label=label)
            continue
        axes.set(xlabel="entry", ylabel=label)
        if is_sparse:
            support = np.flatnonzero(x)
            axes.hlines(0, 0, len(x) - 1, "0.6", linewidth=0.8)
            axes.vlines(support, 0, x[support])
            axes.plot(support, x[support], ".")
            if names:
                _name_entries(axes, x, names[1])
        else:
            axes.plot(x.ravel())
    columns = {"nonzeros": "non-zeros", "residual_norm": "‖Ax − b‖"} if batch else {}
    for k, (name, label) in enumerate(columns.items()):
        axes = figure.add_subplot(grid[-1, k], xlabel="sample", ylabel=label)
        failed, many = table["status"] != Status.CONVERGED, len(table) > _VECTOR_POINTS
        axes.plot(np.flatnonzero(~failed), table[name][~failed], ".", rasterized=many)
        axes.xaxis.get_major_locator().set_params(integer=True)
        if name == "nonzeros":
            axes.yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        if failed.any():
            marks = np.flatnonzero(failed), table[name][failed]
            axes.plot(*marks, "xC3", label="not converged", rasterized=many)
            axes.legend()
    figure.savefig(file, format=suffix.lower().removeprefix("."), dpi=120)
