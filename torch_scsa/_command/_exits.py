"""How a command ends when it cannot finish."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

# Shells report a process that a signal ended as this plus the signal's number.
_SIGNALLED = 128
# Windows has no SIGHUP.
_ENDINGS = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")]


class _Terminated(BaseException):
    """Unwinds the stack, so that unfinished files are removed."""


def fail(message: str) -> NoReturn:
    """End the command with `message` on one line."""
    print("torch-scsa: error:", *message.split(), file=sys.stderr)
    raise SystemExit(2)


def stop_on_sigterm(first: Callable[[], None] = lambda: None) -> None:
    """From now on SIGTERM or SIGHUP calls `first` and ends the command, in `one_line_errors`."""

    def stop(number: int, _: object) -> None:
        if number != signal.SIGTERM:
            # A terminal that closes may send SIGHUP twice, and the second would stop the clean-up.
            signal.signal(number, signal.SIG_IGN)
        first()
        raise _Terminated(signal.Signals(number))

    if threading.current_thread() is threading.main_thread():
        for number in _ENDINGS:
            # Under nohup the command is meant to outlive its terminal.
            if number == signal.SIGTERM or signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, stop)


@contextmanager
def one_line_errors(*kinds: type[Exception]) -> Iterator[None]:
    """Turn bad input, errors of these `kinds` and signals into one line and an exit status."""
    bad_input: tuple[type[Exception], ...] = (ValueError, *kinds)
    before = {number: signal.getsignal(number) for number in _ENDINGS}
    stop_on_sigterm()
    try:
        yield
    except (_Terminated, KeyboardInterrupt) as error:
        cause = error.args[0] if isinstance(error, _Terminated) else signal.SIGINT
        # After SIGHUP there may be no terminal to write to.
        with suppress(OSError):
            print(f"\ntorch-scsa: stopped by {cause.name} before it had finished", file=sys.stderr)
        raise SystemExit(_SIGNALLED + cause) from None
    except OSError as error:
        fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except bad_input as error:
        fail(str(error) or type(error).__name__)
    finally:
        if threading.current_thread() is threading.main_thread():
            for number, handler in before.items():
                signal.signal(number, handler)
