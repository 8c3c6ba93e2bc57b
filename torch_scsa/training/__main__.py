"""`torch-scsa fit|test|predict`, also run as `python -m torch_scsa.training`."""

import logging
import sys
import warnings

from lightning.fabric.utilities.exceptions import MisconfigurationException

from torch_scsa._command import one_line_errors, solve_command
from torch_scsa.training._cli import Command


def main() -> None:
    """Run the command line in `sys.argv`. Bad input ends it with one line and status 2."""
    if sys.argv[1:2] == ["solve"]:
        solve_command(sys.argv[2:])
        return
    # Lightning's notices would bury that line.
    for name in ("pytorch", "pytorch.utilities.rank_zero", "fabric", "fabric.utilities.seed"):
        logging.getLogger(f"lightning.{name}").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", category=FutureWarning, module="lightning")
    # The data modules keep their own place in the stream.
    warnings.filterwarnings("ignore", "You're resuming from a checkpoint that ended before")
    with one_line_errors(MisconfigurationException):
        Command()


if __name__ == "__main__":
    main()
