"""Checks of single settings. A traced value passes, as long as its shape is right."""

import math
from typing import Any

import jax
import numpy as np

from jade.support.trees import is_traced


def check_whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """Return `value` as an int. A whole float, such as 1e6, is taken too."""
    if is_traced(value):
        raise TypeError(f"{name} sets a shape, so it cannot be traced; pass a Python integer")
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf" or not float(array).is_integer():
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if array < least:
        raise ValueError(f"{name} must be at least {least}, got {value!r}")
    if int(array) > most:
        raise ValueError(f"{name} must be at most {most:,} in this precision, got {value!r}")
    return int(array)


def check_number(name: str, value: Any, least: float, most: float) -> None:
    array = value if isinstance(value, jax.core.Tracer) else np.asarray(value)
    if np.ndim(array) or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be one number, got {value!r}; to sweep it, use jax.vmap")
    if not is_traced(value) and not least <= array <= most:
        raise ValueError(f"{name} must lie in [{least:g}, {most:g}], got {value!r}")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")


def check_option(name: str, value: Any, options: Any) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(options)}")
