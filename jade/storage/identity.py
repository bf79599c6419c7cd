"""What makes two solves the same one, in a form that can be stored and compared."""

import functools
import hashlib
import sys
import types
from pathlib import PurePath
from typing import Any

import jax
import numpy as np

from jade.core.constraints import Constraints
from jade.drivers.steps import Setup
from jade.front import Front
from jade.models import Model, TracedModel, recheck
from jade.models.snapshot import Snapshot, table_of
from jade.models.values import layouts_in
from jade.result import Result
from jade.storage.archive import Arrays
from jade.support.trees import Static, float_dtype, plain_key

_PROBES = 4
_ROLES = ("objective", "inequality", "equality")
_PROGRAM = f"objective or constraints (as JAX {jax.__version__} traces them)"
_ALL_READ = "all that the functions read"


class Identity:
    """Each entry is named as the user knows it, so that a difference can be reported by name."""

    def __init__(self, solver: object, model: Model, setup: Setup, runs: int | None) -> None:
        self._model = model
        box = model.box
        self._read_at_first = _read_by(model)
        target = float(setup.target)
        self._entries = {
            "precision": float_dtype().name,
            **search_of(solver, model, setup, runs),
            "solver setting stop_early": getattr(solver, "stop_early", None),
            "max_evaluations": int(setup.budget),
            "target": "nan" if target == np.finfo(float_dtype()).min else repr(target),
            "logarithms and names in the space": digest((box.log_bytes, box.legend.options)),
            **_functions(model),
        }

    @property
    def portable(self) -> dict[str, Any]:
        """The entries that do not depend on a machine's rounding."""
        return {k: v for k, v in self._entries.items() if not isinstance(v, list) and k != _PROGRAM}

    def entries(self) -> dict[str, Any]:
        """What the model changes as it runs is its working state, and no part of what it is."""
        now = _read_by(self._model)
        return self._entries | {k: v for k, v in self._read_at_first.items() if now.get(k) == v}

    def difference(
        self, before: dict[str, Any], result: Result | Front, arrays: Arrays
    ) -> str | None:
        """Name the first entry that differs. Those that only one side has cannot be compared."""
        now = self._entries | self._read_at_first
        for name in (name for name in now if name in before and name != _ALL_READ):
            old = before[name]
            new = now[name]
            if isinstance(old, list) and isinstance(new, list):  # computed, so equal to rounding
                tolerance = np.finfo(now["precision"]).eps ** 0.7
                a = np.array(old, float)
                b = np.array(new, float)
                if a.shape != b.shape or not np.allclose(a, b, tolerance, 0, equal_nan=True):
                    return name
            elif old != new:
                hashed = str(old).startswith("#") or str(new).startswith("#")
                return name if hashed else f"{name} ({old}, now {new})"
        certain = (
            _PROGRAM
            if isinstance(self._model, TracedModel) and not self._model.program.hidden
            else _ALL_READ
        )
        if certain in now and before.get(certain) == now[certain]:
            return None
        change = _changed_values(self._model, result, arrays)
        return change and f"objective or constraints: at its best point, {change}"


def search_of(solver: object, model: Model, setup: Setup, runs: int | None) -> dict[str, Any]:
    """What decides the points that a solve asks for, apart from the model and when it ends."""
    box = model.box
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
    if isinstance(model, TracedModel):
        # Calls of a callback would go uncounted.
        values: Any = (
            [] if model.program.calls_out else model.compiled_evaluate(model.box.scattered(_PROBES))
        )
        return {
            "on_host": False,
            "args": digest(model.inputs),
            "equality_tolerance": repr(float(model.constraints.tolerance)),
            "objective or constraints": list(map(repr, np.asarray(values).ravel().tolist())),
            _PROGRAM: "#" + model.program.digest(np.float32),  # tables may be computed
        }
    # A call of a model on the host may take hours, so its code stands in for those points.
    problem = model.problem
    functions = [problem.joint or problem.objective, problem.inequality, problem.equality]
    python = "{}.{}".format(*sys.version_info)
    return {
        "on_host": True,
        "args": digest(model.args),
        "equality_tolerance": digest(problem.equality_tolerance),
        f"objective or constraints (as Python {python} code)": digest(list(map(_code, functions))),
    }


def _read_by(model: Model) -> dict[str, str]:
    """The tables that the functions read, the contents of `args`, and a digest of everything."""
    if isinstance(model, TracedModel):
        return {}
    problem = model.problem
    roles = {"model": problem.joint} if problem.joint else {r: getattr(problem, r) for r in _ROLES}
    snapshot = Snapshot(args=model.args, **roles)
    found = {path: _lasting(value) for path, value in snapshot.entries.items()}
    entries = {
        path: "#" + text
        for path, text in found.items()
        if path != "args" and (path.startswith("args") or text.startswith("Table"))
    }
    return entries | ({_ALL_READ: digest(list(found.items()))} if snapshot.complete else {})


def _lasting(entry: Any) -> str:
    """An entry of a snapshot, in a form that is the same in another process."""
    if isinstance(entry, Static):
        return repr(table_of(entry.value))
    return digest(_code(entry)) if isinstance(entry, types.CodeType) else repr(entry)


def _changed_values(model: Model, result: Result | Front, arrays: Arrays) -> str | None:
    """Evaluate the best stored point again, and say what has changed."""
    points = arrays["states/ledger/point"]
    values = arrays["states/ledger/values"].astype(float)
    stored = layouts_in(result)
    constraints = Constraints(stored[0], stored[1], None)
    known = list(arrays.get("under_way/values", ()))
    if isinstance(model, TracedModel):
        best = constraints.order(values.T)[0]
        row = values[best]
        if not model.program.calls_out:
            known = list(np.asarray(model.compiled_evaluate(model.box.scattered(_PROBES))).T)

        def call() -> np.ndarray:
            return np.asarray(model.compiled_evaluate(points[best, :, None]), float)[:, 0]
    else:
        numbers = arrays["under_way/numbers"] if known else model.numbers(points)
        rows = np.array(known) if known else values
        best = constraints.order(rows.T)[0]
        row = rows[best]
        call = functools.partial(model.again, numbers[best])
    if np.isnan(row).any() or not np.any(result.nfev):
        return None
    sizes = recheck.typical_sizes(known or [np.full_like(row, 1e-3 * abs(row).max())], len(row))
    tolerance = float(np.finfo(points.dtype).eps) ** 0.6
    change = recheck.changed(row, call, tolerance, sizes, constraints.names)[1]
    now = model.constraints
    if not change and (now.inequality.size, now.equality.size) != (stored[0].size, stored[1].size):
        return "a constraint has moved between inequality and equality"
    return change


def _code(function: Any) -> Any:
    """Instructions and constants."""
    if isinstance(function, functools.partial):
        return _code(function.func), function.args, function.keywords
    if isinstance(function, types.CodeType):
        inner = [_code(c) if isinstance(c, types.CodeType) else c for c in function.co_consts]
        return function.co_code, function.co_names, inner
    if isinstance(function, types.FunctionType | types.MethodType):
        return _code(function.__code__), function.__defaults__
    return function


def _schedule(schedule: Any) -> list[float]:
    return [float(schedule(generation)) for generation in (0, 1, 10, 100, 1000, 10_000)]


def _plain(setting: Any) -> Any:
    return digest(setting) if np.ndim(setting) else np.asarray(setting).item()
