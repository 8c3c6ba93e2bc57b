"""How a command ends when it cannot finish."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

# Shells report a process that a signal ended as this plus the signal's number.
_SIGNALLED = 128


class _Terminated(BaseException):
    """Unwinds the stack, so that unfinished files are removed."""


def fail(message: str) -> NoReturn:
    """End the command with `message` on one line."""
    print("torch-scsa: error:", *message.split(), file=sys.stderr)
    raise SystemExit(2)


def stop_on_sigterm(first: Callable[[], None] = lambda: None) -> None:
    """From now on SIGTERM calls `first` and ends the command, within `one_line_errors`."""

    def stop(*_: object) -> None:
        first()
        raise _Terminated

    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, stop)


@contextmanager
def one_line_errors(*kinds: type[Exception]) -> Iterator[None]:
    """Turn bad input, errors of these `kinds` and signals into one line and an exit status."""
    bad_input: tuple[type[Exception], ...] = (ValueError, *kinds)
    before = signal.getsignal(signal.SIGTERM)
    stop_on_sigterm()
    try:
        yield
    except (_Terminated, KeyboardInterrupt) as error:
        cause = signal.SIGTERM if isinstance(error, _Terminated) else signal.SIGINT
        print(f"\ntorch-scsa: stopped by {cause.name} before it had finished", file=sys.stderr)
        raise SystemExit(_SIGNALLED + cause) from None
    except OSError as error:
        fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except bad_input as error:
        fail(str(error) or type(error).__name__)
    finally:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, before)
