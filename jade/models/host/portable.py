"""A call that computes in its caller's precision, on whichever thread or process it runs.

JAX's setting for float64 belongs to a process, or under `jax.enable_x64` to a thread. A worker has
its own. It matters at three moments: when the call is unpickled, when it runs, and when its outputs
are unpickled. A JAX array that is unpickled without the setting is rounded to float32.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np


@dataclass(frozen=True)
class Portable:
    call: Callable[[Any], Any]
    x64: bool

    @staticmethod
    def of(call: Callable[[Any], Any]) -> "Portable":
        return Portable(call, jax.enable_x64.value)

    def __call__(self, x: Any) -> Any:
        with jax.enable_x64(self.x64):
            return jax.tree.map(_as_numpy, self.call(x))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle rebuilds the arguments in order, so the precision is entered before the call."""
        return _rebuilt, (_Entering(self.x64), self.call, self.x64)


@dataclass(frozen=True)
class _Entering:
    """Unpickling it enters a precision, and gives the context that leaves it again."""

    x64: bool

    def __reduce__(self) -> tuple[Any, ...]:
        return _entered, (self.x64,)


def _entered(x64: bool) -> ExitStack:
    precision = ExitStack()
    precision.enter_context(jax.enable_x64(x64))
    return precision


def _rebuilt(precision: ExitStack, call: Callable[[Any], Any], x64: bool) -> Portable:
    precision.close()
    return Portable(call, x64)


def _as_numpy(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
