"""One call of a model on the host, and the ways in which it may fail."""

import contextvars
import ctypes
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jade.problem import Function, Problem

Outputs = tuple[Any, Any, Any] | None  # `None` for a failure


class _AbandonedError(BaseException):
    """Ends a call that has run out of time. The model's `except Exception` lets it pass."""


@dataclass(frozen=True)
class Call:
    """It is an object, so that a process pool can pickle it."""

    problem: Problem
    args: tuple[Any, ...]
    failures: tuple[type[BaseException], ...]
    timeout: float | None

    def __call__(self, x: Any) -> Outputs:
        return _guarded(lambda: self._outputs(x), self.failures, self.timeout)

    def _outputs(self, x: Any) -> Outputs:
        problem = self.problem
        if problem.joint is not None:
            return problem.evaluate(x, *self.args)
        # Each function gets its own copy, in case one of them writes into x.
        fun, inequality, equality = (
            None if f is None else f(jax.tree.map(_copy, x), *self.args)
            for f in (problem.objective, problem.inequality, problem.equality)
        )
        return fun, inequality, equality


@dataclass(frozen=True)
class JacobianCall:
    """What the function returns comes in a tuple, so that only a failure is `None`."""

    jacobian: Function
    args: tuple[Any, ...]
    failures: tuple[type[BaseException], ...]
    timeout: float | None

    def __call__(self, x: Any) -> tuple[Any] | None:
        return _guarded(lambda: (self.jacobian(x, *self.args),), self.failures, self.timeout)


def _guarded(
    function: Callable[[], Any], failures: tuple[type[BaseException], ...], timeout: float | None
) -> Any:
    """What the function returns, or `None` if it fails."""
    try:
        return function() if timeout is None else _within(timeout, function)
    except failures:
        return None


def _copy(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _within(seconds: float, function: Callable[[], Any]) -> Any:
    """Python cannot kill a thread. One that is late is left behind, and ends at its next line."""
    outcome: list[Any] = []
    x64 = jax.enable_x64.value  # each thread has its own

    def work() -> None:
        try:
            with jax.enable_x64(x64):
                outcome.append(function())
        except BaseException as error:
            outcome.append(error)

    thread = threading.Thread(target=contextvars.copy_context().run, args=(work,), daemon=True)
    thread.start()
    try:
        thread.join(seconds)
    finally:
        if (late := not outcome) and thread.ident is not None:
            raise_in = ctypes.pythonapi.PyThreadState_SetAsyncExc
            raise_in(ctypes.c_ulong(thread.ident), ctypes.py_object(_AbandonedError))
    if late:
        return None
    if isinstance(outcome[0], BaseException):
        raise outcome[0]
    return outcome[0]
