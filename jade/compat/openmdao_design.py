"""OpenMDAO's design variables and responses, as a space and as Jade's constraints.

Jade needs no scaling of its variables, so they stay as they were declared, in their own units, and
keep their bounds to the bit. Responses are scaled: that decides the sign of the objective, and what
the tolerance of an equality means.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jade.space import Integer, Real

Design = dict[str, np.ndarray]
Declared = dict[str, dict[str, Any]]  # OpenMDAO's metadata, by name or alias

UNBOUNDED = 1e30  # a bound of this size means that there is none


def space_of(variables: Declared) -> dict[str, Real | Integer]:
    space: dict[str, Real | Integer] = {}
    for name, meta in variables.items():
        lower, upper = _bounds(meta)
        if not np.isfinite(upper - lower).all():
            raise ValueError(
                f"JadeDriver searches between bounds, and the design variable {name!r} lacks one; "
                "give add_design_var a finite lower and upper"
            )
        if meta["size"] == 1:
            lower, upper = lower[0], upper[0]
        space[name] = (Integer if meta["discrete"] else Real)(lower, upper)
    return space


class _Rows(NamedTuple):
    """Some entries v of a response, as the values factor · (v − offset)."""

    response: str
    entries: Any  # their indices, or one index
    factor: np.ndarray  # for every entry of the response
    offset: np.ndarray

    def values(self, responses: dict[str, np.ndarray]) -> np.ndarray:
        at = self.entries
        return self.factor[at] * (responses[self.response][at] - self.offset[at])

    def derivatives(self, totals: dict[str, dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        blocks = totals[self.response].items()
        return {name: (self.factor[:, None] * block)[self.entries] for name, block in blocks}


class Responses:
    """A constraint with two sides becomes `name.lower` and `name.upper`."""

    def __init__(self, objectives: Declared, constraints: Declared) -> None:
        ((name, meta),) = objectives.items()
        scaler = _full(meta, "total_scaler", 1)
        self._objective = _Rows(name, 0, scaler, offset=-_full(meta, "total_adder", 0))
        self._inequality: dict[str, _Rows] = {}
        self._equality: dict[str, _Rows] = {}
        for name, meta in constraints.items():
            sides = dict(_sides(name, meta))
            for side, rows in sides.items():
                home = self._equality if side == "equals" else self._inequality
                home[name if len(sides) == 1 else f"{name}.{side}"] = rows

    def values(self, responses: dict[str, np.ndarray]) -> tuple[Any, Any, Any]:
        return self._each(lambda rows: rows.values(responses))

    def derivatives(self, totals: dict[str, dict[str, np.ndarray]]) -> tuple[Any, Any, Any]:
        return self._each(lambda rows: rows.derivatives(totals))

    def _each(self, read: Callable[[_Rows], Any]) -> tuple[Any, Any, Any]:
        inequality = {name: read(rows) for name, rows in self._inequality.items()}
        equality = {name: read(rows) for name, rows in self._equality.items()}
        return read(self._objective), inequality or None, equality or None


def _sides(name: str, meta: dict[str, Any]) -> Iterator[tuple[str, _Rows]]:
    """An entry whose two bounds are the same is an equality."""
    lower, upper = _bounds(meta)
    if meta["equals"] is not None:
        lower = upper = _full(meta, "equals", np.nan)
    scale = abs(_full(meta, "total_scaler", 1))
    for side, applies, factor, bound in (
        ("lower", np.isfinite(lower) & (lower != upper), -scale, lower),
        ("upper", np.isfinite(upper) & (lower != upper), scale, upper),
        ("equals", lower == upper, scale, upper),
    ):
        if applies.any():
            entries = 0 if meta["size"] == 1 else np.flatnonzero(applies)
            yield side, _Rows(name, entries, factor, bound)


def _bounds(meta: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    lower = _full(meta, "lower", -np.inf)
    upper = _full(meta, "upper", np.inf)
    return np.where(lower > -UNBOUNDED, lower, -np.inf), np.where(upper < UNBOUNDED, upper, np.inf)


def _full(meta: dict[str, Any], name: str, default: float) -> np.ndarray:
    """That setting, for each entry of the variable."""
    value = default if meta[name] is None else meta[name]
    return np.broadcast_to(np.ravel(value).astype(float), meta["size"])
