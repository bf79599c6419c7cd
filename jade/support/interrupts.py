"""Ctrl-C that always ends as a `KeyboardInterrupt`.

Python raises it in whatever code is running. If JAX's C++ has called that code, it comes out as a
`ValueError`; in a finaliser or under a model's bare `except` it does not come out at all.
"""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FrameType
from typing import Any

_pressed = threading.Event()


@contextmanager
def noticed() -> Iterator[None]:
    """Turn any error that follows Ctrl-C back into it. A handler of the user's is left alone."""
    ours = _in_charge() and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    report = sys.unraisablehook
    try:
        if ours:
            signal.signal(signal.SIGINT, _interrupt)
            sys.unraisablehook = partial(_report_unless_interrupt, report)
        yield
    except Exception:
        check()
        raise
    finally:
        if ours:
            _pressed.clear()
            sys.unraisablehook = report
            if signal.getsignal(signal.SIGINT) is _interrupt:
                signal.signal(signal.SIGINT, signal.default_int_handler)


def check() -> None:
    """Raise a Ctrl-C that has been swallowed."""
    if _pressed.is_set() and _in_charge():
        raise KeyboardInterrupt from None


def _interrupt(number: int, frame: FrameType | None) -> None:
    _pressed.set()
    raise KeyboardInterrupt


def _report_unless_interrupt(report: Callable[[Any], Any], swallowed: Any) -> None:
    """Python would print the traceback of a Ctrl-C that a finaliser swallows. `check` raises it."""
    if swallowed.exc_type is not KeyboardInterrupt:
        report(swallowed)


def _in_charge() -> bool:
    return threading.current_thread() is threading.main_thread()
