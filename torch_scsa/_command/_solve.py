"""`torch-scsa solve A_FILE B_FILE --output X_FILE`."""

import math
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from torch_scsa._command._beliefs import BELIEF_FORMATS, Beliefs, check_flags
from torch_scsa._command._exits import one_line_errors
from torch_scsa._command._flags import make_parser
from torch_scsa._command._job import Job, sources
from torch_scsa._command._plot import PICTURES, SHOWN, draw
from torch_scsa._command._report import describe_failures, records, summary, write_table
from torch_scsa._files import (
    DELIMITERS,
    FORMATS,
    Ambiguous,
    Array,
    atomic_write,
    check_fits,
    check_new,
    local_path,
    need,
    split_key,
    write_samples,
)
from torch_scsa.engine._solution import ConvergenceWarning, Status

_OUTPUTS = {
    "output": FORMATS,
    "table": tuple(DELIMITERS),
    "plot": PICTURES,
    "posterior": BELIEF_FORMATS,
}
_WITH_NAMES = (*DELIMITERS, *PICTURES)


def _outputs(flags: Namespace) -> dict[str, Path]:
    """The files to write, by their flags."""
    taken = {os.path.realpath(split_key(source)[0]) for source in sources(flags)}
    paths = {}
    for name, suffixes in _OUTPUTS.items():
        if getattr(flags, name) is None:
            continue
        path = paths[name] = local_path(getattr(flags, name))
        if path.suffix.lower() not in suffixes or path.is_dir():
            raise ValueError(f"--{name} {path} must be a file that ends in {', '.join(suffixes)}")
        if os.path.realpath(path) in taken:
            raise ValueError(f"--{name} {path} is also another file of this command; rename it")
        taken.add(os.path.realpath(path))
        if not flags.force:
            check_new(path, f"give another --{name}, or --force to replace it")
    if "plot" in paths:
        need("matplotlib", "--plot")
    if flags.labels and all(path.suffix.lower() not in _WITH_NAMES for path in paths.values()):
        raise ValueError(f"{paths['output']} has no place for --labels; write .csv, .tsv or .txt")
    return paths


def _describe(job: Job, flags: Namespace) -> str:
    count = math.prod(job.batch)
    samples = f"{count} sample{'s' * (count != 1)}"
    if not job.b.single:
        samples += " as columns" if job.b.as_columns else " as rows"
    missing = [f"{job.missing} missing measurement{'s' * (job.missing != 1)}"] * bool(job.missing)
    A = "; ".join([f"A: {flags.A}, {job.n} x {job.m}", *job.matrix.notes])
    return "; ".join([f"{A}\nb: {flags.b}, {samples}", *missing, *job.b.notes])


def _run(flags: Namespace) -> int:
    check_flags(flags)
    paths, job = _outputs(flags), Job(flags)
    shape = (job.m,) if job.b.single else (*job.batch, job.m)
    check_fits(paths["output"], shape, job.dtype.itemsize)
    if "posterior" in paths and paths["posterior"].suffix.lower() == ".mat":
        check_fits(paths["posterior"], shape, job.dtype.itemsize)
    count, beliefs = math.prod(job.batch), Beliefs(flags.level)
    names = job.inputs.names(count) if flags.labels else None
    live = flags.progress or (sys.stderr.isatty() and not flags.quiet)
    tables: list[Array] = []
    first: list[Array] = []

    def parts() -> Iterator[Array]:
        for rows in job.parts():
            # The posterior comes first, since it may refuse the size of A.
            if "posterior" in paths:
                beliefs.add(job.posterior(rows))
            solution = job.solve(rows, live)
            x = solution.x.reshape(-1, *job.batch[1:], job.m).cpu()
            tables.append(records(solution, x))
            shown = x.reshape(-1, *(flags.shape or [job.m]))[: SHOWN - len(first)]
            first.extend(shown.numpy().copy())
            if not flags.quiet and not (live and len(x) == job.batch[0]):
                done = sum(map(len, tables))
                print(f"Solved {done}/{count} samples", file=sys.stderr, flush=True)
            yield x.numpy()

    with ExitStack() as stack:
        # Opened first, so that a place that cannot be written is found before the work.
        files = {
            name: stack.enter_context(atomic_write(path, replace=flags.force))
            for name, path in paths.items()
            if name != "output"
        }
        with atomic_write(paths["output"], replace=flags.force) as file:
            write_samples(file, paths["output"].suffix, parts(), shape, job.b.as_columns, names)
        table = np.concatenate(tables)
        if "table" in files:
            delimiter = DELIMITERS[paths["table"].suffix.lower()]
            write_table(files["table"], table, delimiter, names[0] if names else None)
        if "posterior" in files:
            suffix = paths["posterior"].suffix.lower()
            if suffix in DELIMITERS:
                numbers = [str(k) for k in range(count)], [str(k) for k in range(job.m)]
                beliefs.write_text(files["posterior"], DELIMITERS[suffix], names or numbers)
            else:
                beliefs.write_arrays(files["posterior"], suffix, shape, job.b.as_columns)
        if "plot" in files:
            suffix = paths["plot"].suffix
            draw(files["plot"], suffix, np.stack(first), table, not flags.transform, names)

    if not flags.quiet:
        size = " x ".join(map(str, shape[::-1] if job.b.as_columns else shape))
        others = "".join(f", {path}" for name, path in paths.items() if name != "output")
        print(_describe(job, flags), summary(table), sep="\n")
        print(f"Wrote {paths['output']} ({size}){others}")
    if failures := describe_failures(table):
        if Status.NONFINITE_INPUT in table["status"] and not flags.nan_is_missing:
            failures += ". If NaN marks a missing measurement, pass --nan-is-missing"
        print(failures, file=sys.stderr)
    if doubts := "posterior" in paths and beliefs.describe_failures():
        print(doubts, file=sys.stderr)
    return int(bool(failures or doubts))


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"torch-scsa: warning: {message}", file=sys.stderr)


def solve_command(arguments: list[str]) -> None:
    """Exit with 0 if every sample converged, with 1 if some did not, and with 2 for bad input."""
    flags = make_parser().parse_args(arguments)
    # torch reports a lack of memory as a RuntimeError, and a traceback would exit with 1.
    with one_line_errors(MemoryError, RuntimeError, ImportError), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.showwarning = _show_warning
        try:
            status = _run(flags)
        except Ambiguous as error:
            raise ValueError(f"{error}, or pass {error.flags}") from None
    if status:
        raise SystemExit(status)
