"""Whether a program may go on calling the callback of an earlier trace.

A callback runs during the solve, and reads what it needs then. But a `lambda` within a model is a
new object in each trace. The old one serves if it has the same code and refers to the same objects.
In any doubt the answer is no, which only costs a compilation.
"""

import dataclasses
import functools
import types
from typing import Any

from jade.models.traced.contents import contents_of

MOST_DEPTH = 12  # of objects within objects, since a function may refer to itself

# The containers in the closures of these packages hold arguments, and nothing writes to them.
_WRAPPERS = ("jax", "equinox")


def interchangeable(old: Any, new: Any, depth: int = MOST_DEPTH, wrapped: bool = False) -> bool:
    """`wrapped` says that the nearest function around them belongs to one of the `_WRAPPERS`."""
    if old is new:
        return True
    if type(old) is not type(new) or depth == 0:
        return False
    if isinstance(old, types.FunctionType):
        if old.__code__ is not new.__code__ or old.__globals__ is not new.__globals__:
            return False
        wrapped = str(old.__globals__.get("__name__")).partition(".")[0] in _WRAPPERS
    try:
        old_parts = _parts(old, wrapped)
        new_parts = _parts(new, wrapped)
        if old_parts is None or new_parts is None:
            return hash(old) == hash(new) and bool(old == new)  # JAX's own rule for a static value
    except (AttributeError, TypeError, ValueError):  # it can change, or a cell is empty
        return False
    pairs = zip(old_parts, new_parts, strict=False)
    same_length = len(old_parts) == len(new_parts)
    return same_length and all(interchangeable(*pair, depth - 1, wrapped) for pair in pairs)


def _parts(value: Any, wrapped: bool) -> list[Any] | None:
    """What an object refers to, if it has no state of its own."""
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [*cells, value.__defaults__, *(value.__kwdefaults__ or {}).items()]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, *value.keywords.items()]
    if isinstance(value, tuple) or (wrapped and isinstance(value, list)):
        return list(value)
    if wrapped and isinstance(value, set):
        return [frozenset(value)]
    if hasattr(type(value), "eqns"):
        return list(contents_of(getattr(value, "jaxpr", value), getattr(value, "consts", [])))
    if wrapped and isinstance(value, dict):
        return list(value.items())
    if dataclasses.is_dataclass(type(value)) and value.__dataclass_params__.frozen:
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None
