"""What makes two solves the same one, in a form that can be stored and compared.

Entries that differ refuse a checkpoint. Those that only one side has cannot be compared, so an
entry whose meaning changes needs a new name. Stored values are then trusted only if the model's
trace is the same, or if `stored_values.py` finds them again.
"""

import hashlib
import json
from contextlib import suppress
from pathlib import PurePath
from typing import Any

import jax
import numpy as np

from jade.core.parts import Search
from jade.drivers import program_cache
from jade.drivers.steps import Setup
from jade.front import Front
from jade.models import HostModel, Model, TracedModel
from jade.result import Result
from jade.storage import stored_values
from jade.storage.archive import Arrays
from jade.storage.host_data import data_of
from jade.support.trees import float_dtype, plain_key

ROUNDING_POWER = 0.7  # of the precision's epsilon, by which two machines may differ in a value

# A trace depends on the versions of Jade and JAX, so the name of its entry ends with those.
_AS_TRACED = ", as traced by "
_FUNCTIONS = "objective or constraints"


class Identity:
    """Each entry is named as the user knows it, so that a difference can be reported by name."""

    def __init__(self, search: Search[Any], model: Model, setup: Setup, runs: int | None) -> None:
        self._model = model
        box = model.box
        solver = getattr(search, "solver", search)
        target = float(setup.target)
        self._data_at_first = self._data()
        self._entries = {
            "precision": float_dtype().name,
            **search_of(search, model, setup, runs),
            "solver setting stop_early": vars(solver).get("stop_early"),
            "max_evaluations": int(setup.budget),
            "target": "nan" if target == np.finfo(float_dtype()).min else repr(target),
            "logarithms and names in the space": digest((box.log_bytes, box.legend.options)),
            **_functions(model),
        }
        if code := getattr(search, "code", None):
            self._entries[_traced("the solver's methods or schedules")] = "#" + code

    @property
    def portable(self) -> dict[str, Any]:
        """The entries that do not depend on a machine's rounding."""
        entries = self._entries.items()
        return {k: v for k, v in entries if not isinstance(v, list) and _AS_TRACED not in k}

    def entries(self) -> dict[str, Any]:
        """What the model changes as it runs is its working state, and no part of what it is."""
        now = self._data()
        return self._entries | {k: v for k, v in self._data_at_first.items() if now.get(k) == v}

    def difference(
        self, before: dict[str, Any], result: Result | Front, arrays: Arrays
    ) -> str | None:
        """Name the first entry that differs, or else a stored value that does."""
        for name, new in (self._entries | self._data_at_first).items():
            if name in before and _differ(before[name], new):
                shown = not isinstance(new, list) and "#" not in f"{before[name]}{new}"
                name_alone = name.partition(_AS_TRACED)[0]
                return f"{name} ({before[name]}, now {new})" if shown else name_alone
        model = self._model
        traced_alike = _traced(_FUNCTIONS) in before
        if traced_alike and isinstance(model, TracedModel) and model.program.is_transparent:
            return None
        change = stored_values.change_in(model, result, arrays)
        return change and f"{_FUNCTIONS}: {change}"

    def _data(self) -> dict[str, str]:
        return data_of(self._model) if isinstance(self._model, HostModel) else {}


def search_of(search: Search[Any], model: Model, setup: Setup, runs: int | None) -> dict[str, Any]:
    """What decides the points that a solve asks for, apart from the model and when it ends."""
    box = model.box
    solver = getattr(search, "solver", search)
    settings = {
        f"solver setting {name}": _schedule(value) if callable(value) else _plain(value)
        for name, value in vars(solver).items()
        if name != "stop_early"
    }
    space = (box.layout.names("x"), box.first, box.last, box.step_bytes, box.catalogues)
    return {
        "solver": type(solver).__name__,
        **settings,
        "space": digest(space),
        "key": digest(setup.key),
        "runs": runs,
        "x0": digest(setup.x0),
    }


def digest(tree: Any) -> str:
    total = hashlib.sha256()
    for leaf in map(plain_key, jax.tree.leaves(tree)):
        if isinstance(leaf, np.ndarray | np.generic | jax.Array):
            array = np.asarray(leaf)
            data = array.astype(float).tobytes() if array.dtype.kind in "biuf" else array.tolist()
            leaf = (array.shape, data)
        elif isinstance(leaf, int | float):
            leaf = ((), np.float64(leaf).tobytes())
        elif not isinstance(leaf, str | bytes | complex | PurePath):
            leaf = type(leaf).__name__  # its repr may hold an address
        total.update(repr(leaf).encode())
    return "#" + total.hexdigest()[:16]


def _functions(model: Model) -> dict[str, Any]:
    if isinstance(model, HostModel):
        tolerance = digest(model.problem.equality_tolerance)
        return {"on_host": True, "args": digest(model.args), "equality_tolerance": tolerance}
    return {
        "on_host": False,
        "args": digest(model.inputs),
        "equality_tolerance": repr(float(model.constraints.tolerance)),
        _FUNCTIONS: list(map(repr, stored_values.at_the_probes(model).ravel().tolist())),
        _traced(_FUNCTIONS): "#" + model.program.digest(np.float32),  # tables may be computed
    }


def _traced(name: str) -> str:
    return f"{name}{_AS_TRACED}{digest(repr(program_cache.versions()))}"


def _differ(old: Any, new: Any) -> bool:
    """Lists hold computed values, which are equal only to rounding."""
    if not (isinstance(old, list) and isinstance(new, list)):
        return bool(old != new)
    tolerance = np.finfo(float_dtype()).eps ** ROUNDING_POWER
    old_values = np.array(old, float)
    new_values = np.array(new, float)
    return len(old) != len(new) or not np.allclose(old_values, new_values, tolerance, 0, True)


def _schedule(function: Any) -> list[float] | str:
    """Some values of a schedule. Any other function is known by the trace of its solver."""
    try:
        return [float(function(generation)) for generation in (0, 1, 10, 100, 1000, 10_000)]
    except Exception:  # a function that is no schedule may raise anything
        return "a function"


def _plain(setting: Any) -> Any:
    """The setting as a checkpoint's header gives it back, or a digest if that cannot hold it."""
    with suppress(TypeError, ValueError):
        if not np.ndim(setting):
            return json.loads(json.dumps(np.asarray(setting).item()))
    return digest(setting)
