"""The data that a model on the host is given or holds, as digests by name.

A difference here refuses a checkpoint without a simulation, even one that would show at no stored
point. That none differs proves nothing, so the stored values are checked too.
"""

import functools
import inspect
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from jade.models import HostModel
from jade.storage.args_digest import digest_of_args


def data_of(model: HostModel) -> dict[str, str]:
    """Each of `args`, and the tables that the functions or the objects in `args` hold directly."""
    problem = model.problem
    separate = {role: getattr(problem, role) for role in ("objective", "inequality", "equality")}
    functions = {"the model": problem.joint} if problem.joint else separate
    args = {f"args[{index}]": value for index, value in enumerate(model.args)}
    tables = {
        f"the table {name} of {role}": value
        for role, holder in (functions | args).items()
        for name, value in _held_by(holder)
        if _is_a_table(value)
    }
    named = {f"the contents of {name}": value for name, value in args.items()} | tables
    return {name: "#" + digest_of_args((value,)) for name, value in named.items()}


def _held_by(holder: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(holder, functools.partial):
        yield from (*enumerate(holder.args), *holder.keywords.items())
        holder = holder.func
    if inspect.isfunction(holder) or inspect.ismethod(holder):
        with suppress(TypeError, ValueError):  # it is not written in Python, or a cell is empty
            variables = inspect.getclosurevars(holder)
            yield from (*variables.globals.items(), *variables.nonlocals.items())
    yield from list(getattr(getattr(holder, "__self__", holder), "__dict__", {}).items())


def _is_a_table(value: Any) -> bool:
    """An array, or a container of several plain numbers."""
    if isinstance(value, np.ndarray | jax.Array):
        return value.dtype != object
    if type(value) not in (tuple, list, dict):
        return False
    items = list(value.values() if isinstance(value, dict) else value)
    return len(items) > 1 and all(type(item) in (int, float) for item in items)
