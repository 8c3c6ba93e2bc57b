"""The `torch-scsa` command, also run as `python -m torch_scsa`."""

import sys

from torch_scsa import __version__
from torch_scsa._command import fail, solve_command

_TRAINING = ("fit", "test", "predict")
_USAGE = """\
usage: torch-scsa COMMAND [options]

  solve    Find a sparse x from a matrix and measurements in files.
  fit      Train a layer, or resume its training.
  test     Report the error of a trained layer on the test data.
  predict  Recover signals with a trained layer, and write them to a file.

`torch-scsa COMMAND --help` lists the options. All but solve need the extra `train`."""


def main() -> None:
    """Run the command line in `sys.argv`."""
    command, *arguments = sys.argv[1:] or [""]
    if command == "solve":
        solve_command(arguments)
    elif command in ("-h", "--help", "--version"):
        print(__version__ if command == "--version" else _USAGE)
    # Lightning also takes options before the command.
    elif command in _TRAINING or command.startswith("-"):
        try:
            from torch_scsa.training.__main__ import main as train
        except ModuleNotFoundError as error:
            raise SystemExit(str(error)) from None
        train()
    else:
        problem = f"unknown command {command!r}" if command else "no command"
        fail(f"{problem}; choose from solve, {', '.join(_TRAINING)}")


if __name__ == "__main__":
    main()
