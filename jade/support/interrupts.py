"""Ctrl-C that always ends as a `KeyboardInterrupt`.

Python raises it in whatever code is running. If JAX's C++ has called that code, it comes out as a
`ValueError`; in a finaliser or under a model's bare `except` it does not come out at all.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_pressed = threading.Event()


@contextmanager
def noticed() -> Iterator[None]:
    """Turn any error that follows Ctrl-C back into it. A handler of the user's is left alone."""
    ours = _in_charge() and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    try:
        if ours:
            signal.signal(signal.SIGINT, _interrupt)
        yield
    except Exception:
        check()
        raise
    finally:
        if ours:
            _pressed.clear()
            if signal.getsignal(signal.SIGINT) is _interrupt:
                signal.signal(signal.SIGINT, signal.default_int_handler)


def check() -> None:
    """Raise a Ctrl-C that has been swallowed."""
    if _pressed.is_set() and _in_charge():
        raise KeyboardInterrupt from None


def _interrupt(number: int, frame: FrameType | None) -> None:
    _pressed.set()
    raise KeyboardInterrupt


def _in_charge() -> bool:
    return threading.current_thread() is threading.main_thread()
