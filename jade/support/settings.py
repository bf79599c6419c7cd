"""JAX's debugging modes are for the user's code. Jade's own uses NaN and infinity on purpose."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

import jax

from jade.support import interrupts

_NEUTRAL: dict[str, tuple[Callable[[Any], AbstractContextManager[Any]], Any]] = {
    "jax_debug_nans": (jax.debug_nans, False),
    "jax_debug_infs": (jax.debug_infs, False),
    "jax_numpy_dtype_promotion": (jax.numpy_dtype_promotion, "standard"),
    "jax_numpy_rank_promotion": (jax.numpy_rank_promotion, "allow"),
}
_TRANSFERS = ("host_to_device", "device_to_device", "device_to_host")

# JAX's settings for its caches, its messages and its guards. Any other may change a program.
WITHOUT_EFFECT = re.compile(
    "compilation_cache|persistent_cache|_log_|logging|explain|traceback|transfer_guard"
)

_set_aside: ContextVar[dict[str, Any] | None] = ContextVar("set_aside", default=None)
_first_process: list[int] = []


@contextmanager
def own() -> Iterator[None]:
    """Set the user's modes aside. This is around every public function that computes."""
    _refuse_a_fork()
    now = {name: getattr(jax.config, name) for name in _NEUTRAL}
    changed = {name: value for name, value in now.items() if value != _NEUTRAL[name][1]}
    with interrupts.noticed(), ExitStack() as stack:
        for name in changed:
            stack.enter_context(_NEUTRAL[name][0](_NEUTRAL[name][1]))
        if changed:
            stack.callback(_set_aside.reset, _set_aside.set(changed))
        if any(getattr(jax.config, f"jax_transfer_guard_{way}") for way in _TRANSFERS):
            stack.enter_context(jax.transfer_guard("allow"))
        if not jax.sharding.get_abstract_mesh().empty:
            with suppress(ValueError):  # within a transformation the mesh must stay
                stack.enter_context(jax.set_mesh(None))
        yield


@contextmanager
def users() -> Iterator[None]:
    """Bring them back, around a call of the user's functions."""
    with ExitStack() as stack:
        for name, value in (_set_aside.get() or {}).items():
            stack.enter_context(_NEUTRAL[name][0](value))
        yield


def debugging_nans() -> bool:
    """Whether the user wants to be told where a NaN or an infinity arises."""
    return bool({"jax_debug_nans", "jax_debug_infs"} & set(_set_aside.get() or ()))


def in_force() -> str:
    """The settings under which a program is made now, however they were set, as part of its key."""
    values = jax.config.values
    return repr([values[name] for name in _names_with_effect()])


@cache
def _names_with_effect() -> list[str]:
    """They are listed once, so that a module which adds settings later makes nothing compile."""
    return [name for name in jax.config.values if not WITHOUT_EFFECT.search(name)]


def _refuse_a_fork() -> None:
    _first_process[:] = _first_process or [os.getpid()]
    if _first_process[0] != os.getpid():
        raise RuntimeError(
            "this process was forked from one that had used JAX, and would hang; make the pool "
            'with multiprocessing.get_context("spawn")'
        )
