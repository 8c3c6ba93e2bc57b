"""Reproduce the paper's figures. From the root of the repository:

    python -m examples.reproduce_paper --quick
    python -m examples.reproduce_paper

Results are stored as they come, so the same command resumes an interrupted run.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import torch
from tqdm import tqdm

from . import figures
from .experiments import EXPERIMENTS, SOLVERS, Experiment
from .trials import blocks, summarise


def _count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, at least 1")
    return int(text)


def _arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m examples.reproduce_paper",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--quick", action="store_true", help="small problems and two trials a point")
    add("--experiments", nargs="+", choices=list("12345"), default=list("12345"))
    add("--methods", nargs="+", choices=list(SOLVERS), metavar="NAME", help="run only these")
    add("--redo", action="store_true", help="discard the stored results of what is to be run")
    add("--trials", type=_count, help="trials a point, in place of the paper's 100 or 500")
    add("--lp-trials", type=_count, help="the same, for the noise-free experiments alone")
    add("--out", type=Path, help="where results go: out/paper, or out/paper-quick")
    add("--figures", type=Path, help="where the PNG files go, if not with the results")
    args = parser.parse_args(argv)
    args.out = args.out or Path("out/paper-quick" if args.quick else "out/paper")
    args.figures = args.figures or args.out
    return args


def _sized(experiment: Experiment, args: argparse.Namespace) -> Experiment:
    experiment = experiment.shrunk() if args.quick else experiment
    lp_trials = args.lp_trials if experiment.points[0].noise == 0 else None
    return replace(experiment, trials=lp_trials or args.trials or experiment.trials)


def main(argv: list[str] | None = None) -> None:
    """Run what is missing, then write the tables and figures of all that is stored."""
    args = _arguments(argv)
    for folder in (args.out, args.figures):
        folder.mkdir(parents=True, exist_ok=True)
    experiments = [_sized(e, args) for e in EXPERIMENTS if e.name[0] in args.experiments]
    wanted = [
        block
        for experiment in experiments
        for method in experiment.methods
        if method in (args.methods or SOLVERS)
        for point in experiment.points
        for block in blocks(experiment, method, point)
    ]
    for block in wanted if args.redo else ():
        block.path(args.out).unlink(missing_ok=True)
    missing = [block for block in wanted if not block.path(args.out).exists()]
    with tqdm(missing, total=len(wanted), initial=len(wanted) - len(missing), unit="block") as bar:
        for block in bar:
            bar.set_description(f"experiment {block.experiment.name}, {block.method}")
            block.run(args.out)
    figures.draw({e.name: summarise(e, args.out) for e in experiments}, args.figures)
    print(f"Tables are in {args.out}, and figures in {args.figures}")


if __name__ == "__main__":
    # The times are CPU times, to which idle threads would add.
    torch.set_num_threads(1)
    # The experiments go past the limit of recovery on purpose.
    warnings.filterwarnings("ignore", ".*far above the stated noise_std")
    main()
