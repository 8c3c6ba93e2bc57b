"""The flags of `torch-scsa solve`."""

import argparse
import re
from typing import Any, NoReturn

from torch_scsa._command._exits import fail
from torch_scsa._files import MARKS

_DESCRIPTION = """Find a sparse x with Ax = b + noise, for each sample in B_FILE.
Files are .npy, .npz, .mat, .xlsx, .csv, .tsv or .txt, and FILE:KEY picks a variable or a sheet.
An empty cell in B_FILE is a missing measurement."""
_EXITS = """Exit status: 0 if every sample converged, 1 if some did not (x is still written),
2 for bad input."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        # argparse would take -1e-3 and -inf for flags, and a pair cannot be written with "=".
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        fail(message)


def count(text: str) -> int:
    """A whole number, which may be written 1e4."""
    if not (value := float(text)).is_integer():
        raise ValueError(text)
    return int(value)


def make_parser() -> argparse.ArgumentParser:
    """Each flag has the name of its argument of `solve`, with hyphens or underscores."""
    parser = _Parser(
        prog="torch-scsa solve",
        usage="%(prog)s A_FILE B_FILE --output X_FILE [options]",
        description=_DESCRIPTION,
        epilog=_EXITS,
        allow_abbrev=False,
    )
    parser.add_argument("A", metavar="A_FILE", help="the matrix, n by m")
    parser.add_argument("b", metavar="B_FILE", help="samples of n measurements, as rows or columns")

    def add(name: str, text: str, *short: str, **details: Any) -> None:
        names = dict.fromkeys([*short, f"--{name.replace('_', '-')}", f"--{name}"])
        group.add_argument(*names, help=text, **details)

    switch: dict[str, Any] = {"action": "store_true"}
    pair: dict[str, Any] = {"nargs": 2, "metavar": ("LOW", "HIGH")}
    group = parser.add_argument_group("files")
    add("output", "where x goes, laid out as b is", "-o", metavar="X_FILE", required=True)
    add("table", "each sample's status, lambda, non-zeros and residual, as text", metavar="FILE")
    add("plot", "a picture of x and the fit: .png, .pdf or .svg", metavar="FILE")
    add("labels", "write the names of A's columns and b's samples beside x", **switch)
    add("force", "replace files that exist", **switch)
    add("samples", "needed only where both fit A", choices=("rows", "columns"))
    add("decimal", "needed only where a text file is ambiguous", choices=tuple(MARKS))
    add(
        "labels_in",
        "needed only where numbers may be labels: PLACE is row, column, both or none",
        nargs=2,
        action="append",
        default=[],
        metavar=("FILE", "PLACE"),
    )
    add("pair_by", "how b's measurements find their rows of A", choices=("label", "position"))
    add("nan_is_missing", "take NaN in b for a missing measurement", **switch)
    add("quiet", "print only errors and failures", "-q", **switch)
    add("progress", "show the iterations even if this is not a terminal", **switch)

    group = parser.add_argument_group("the problem", "A VALUE is a number, or a file of them.")
    add("noise_std", "the noise level; by default it is estimated", metavar="VALUE")
    add("lam", "lambda, in place of the one derived from the noise", metavar="VALUE")
    add("sigma_min", "the sigma at which to end; inf gives the Lasso", metavar="VALUE")
    add("max_nonzeros", "the most entries, or groups, that x may have", metavar="VALUE")
    add("max_residual", "find the sparsest x with at most this norm of Ax - b", metavar="VALUE")
    add("nonneg", "no entry of x is negative", **switch)
    add("groups", "a label for each entry of x; a group is zero as a whole", metavar="FILE")
    add("joint", "the samples share one support", **switch)
    add("weights", "the penalty's weight on each entry of x", metavar="VALUE")
    add("row_weights", "the weight of each measurement; 0 leaves it out", metavar="VALUE")
    add("bounds", "the least and the most of each entry of x; none for no bound", **pair)
    add("total", "the sum of the entries of x", metavar="VALUE")
    add("loss", "in place of squares: robust, clipped, poisson or logistic", metavar="NAME")
    add("clip", "for --loss clipped, the levels of b; none for no level", **pair)
    add("link", "for --loss poisson; log is the default", choices=("log", "identity"))
    add("background", "for --loss poisson, the counts that x does not cause", metavar="VALUE")
    add("transform", "x is sparse in this: localdct, dct, or a wavelet such as db4", metavar="NAME")
    add("shape", "for --transform, the image that x is, row by row", type=count, nargs="+")

    group = parser.add_argument_group("how sure x is")
    add(
        "posterior",
        "each entry's inclusion, mean, std and interval: text, .npz or .mat",
        metavar="FILE",
    )
    add("level", "the probability of an interval; 0.95 is the default", type=float, metavar="P")
    add("draws", "the fewest draws of each Markov chain", type=count, metavar="N")

    group = parser.add_argument_group("the solver")
    add("method", "auto (the default), or the paper's fit, it or lp", default="auto")
    add("x0", "a starting point", metavar="VALUE")
    add("tol", "the relative change of x at which to stop", type=float)
    add("max_iter", "the most iterations for a sample", type=count, metavar="N")
    add("fused", "compile the iteration, which takes seconds", **switch)
    add("device", "a torch device, such as cuda", default="cpu")
    add("penalty", "exponential (the default) or rational")
    add("memory_limit", "the most bytes for a factorisation of A", type=count, metavar="N")
    for name in ("c", "eps1", "eps2", "sigma0_factor"):
        add(name, "see torch_scsa.Options", type=float, metavar="X")
    return parser
