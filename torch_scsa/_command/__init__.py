"""`torch-scsa solve`, and what it shares with the training commands. None of it needs Lightning."""

from torch_scsa._command._exits import fail, one_line_errors, stop_on_sigterm
from torch_scsa._command._report import (
    describe_failures,
    records,
    summary,
    unrolled_records,
    write_table,
)
from torch_scsa._command._solve import solve_command

__all__ = [
    "describe_failures",
    "fail",
    "one_line_errors",
    "records",
    "solve_command",
    "stop_on_sigterm",
    "summary",
    "unrolled_records",
    "write_table",
]
