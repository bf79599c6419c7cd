"""Benchmark problems, each over one flat array, with its best-known value and its source."""

from collections.abc import Collection
from types import ModuleType
from typing import Any

import jade
from jade.support.checks import check_option, check_whole

from . import (
    cantilever,
    cec2006,
    cec2020,
    gear_train,
    himmelblau,
    keane,
    pressure_vessel,
    pressure_vessel_stepped,
    rastrigin,
    speed_reducer,
    spring,
    three_bar_truss,
    tradeoffs,
    trusses,
    welded_beam,
)

__all__ = ["Benchmark", "get", "names"]


def _by_name(*modules: ModuleType) -> dict[str, Any]:
    return {module.__name__.rpartition(".")[2]: module for module in modules}


_PAPER = _by_name(three_bar_truss, spring, pressure_vessel, welded_beam, speed_reducer, himmelblau)
_DESIGNS = _PAPER | _by_name(pressure_vessel_stepped, gear_train)
_SCALABLE = _by_name(cantilever, keane, rastrigin)
# Packages that list their `NAMES`, and build a problem only when asked to `load` it.
_ON_DEMAND = _by_name(cec2020, trusses, tradeoffs)
_HOMES = {name: package for package in _ON_DEMAND.values() for name in package.NAMES}
_SUITES: dict[str, Collection[str]] = {
    "paper": _PAPER,
    "design": _DESIGNS,
    "cec2006": cec2006.SUITE,
    "scalable": _SCALABLE,
    **{suite: package.NAMES for suite, package in _ON_DEMAND.items()},
}


class Benchmark(jade.Problem, static=("name", "dimension", "best_value", "source", "labels")):
    """A `Problem` with what is known about it. No solver reads any of this.

    Attributes:
        name: as `names()` lists it.
        dimension: the number of variables.
        best_value: the best-known objective; `None` at a dimension where none is known, and
            where there are several objectives.
        source: where the problem and that value come from.
    """

    def __init__(self, problem: jade.Problem, name: str, best_value: float | None, module: Any):
        vars(self).update(vars(problem))
        self.name = name
        self.dimension: int = problem.space.shape[0]
        self.best_value = best_value
        self.source: str = module.SOURCE
        self.labels = getattr(module, "VARIABLES", ()), getattr(module, "CONSTRAINTS", ())

    def __repr__(self) -> str:
        return f"Benchmark({self.name!r}, dimension={self.dimension}, best_value={self.best_value})"


def names(suite: str | None = None) -> list[str]:
    """List all problems, or those of one suite.

    The suites are "paper", "design", "cec2006", "scalable", "cec2020", "trusses", and "tradeoffs",
    whose problems have several objectives.
    """
    if suite is None:
        return [*_DESIGNS, *cec2006.SUITE, *_SCALABLE, *_HOMES]
    check_option("suite", suite, _SUITES)
    return list(_SUITES[suite])


def get(name: str, dimension: int | None = None) -> Benchmark:
    """Return a problem. `dimension` is for the scalable ones, and is 10 if left out."""
    check_option("problem", name, names())
    if name in _SCALABLE:
        module = _SCALABLE[name]
        dimension = 10 if dimension is None else check_whole("dimension", dimension, 2)
        return Benchmark(module.make(dimension), name, module.best_value(dimension), module)
    if name in _DESIGNS:
        found = Benchmark(_DESIGNS[name].problem, name, _DESIGNS[name].BEST_VALUE, _DESIGNS[name])
    elif name in _HOMES:
        problem, best_value = _HOMES[name].load(name)
        found = Benchmark(problem, name, best_value, _HOMES[name])
    else:
        problem, best_value = cec2006.SUITE[name]
        found = Benchmark(problem, name, best_value, cec2006)
    if dimension not in (None, found.dimension):
        raise ValueError(
            f"{name} has {found.dimension} variables, not {dimension}; "
            f"the problems of any dimension are {', '.join(_SCALABLE)}"
        )
    return found
