"""Benchmark problems, each over one flat array, with its best-known value and its source."""

import os
from collections.abc import Collection
from types import ModuleType
from typing import Any

import jade
from jade.support.checks import check_option, check_whole

from . import (
    cantilever,
    cec2006,
    cec2017,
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
    "cec2017": cec2017.NAMES,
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

    The suites are "paper", "design", "cec2006", "cec2017", "scalable", "cec2020", "trusses", and
    "tradeoffs", whose problems have several objectives.
    """
    if suite is None:
        return [*_DESIGNS, *cec2006.SUITE, *_SCALABLE, *_HOMES, *cec2017.NAMES]
    check_option("suite", suite, _SUITES)
    return list(_SUITES[suite])


def get(
    name: str, dimension: int | None = None, *, data: int | str | os.PathLike[str] | None = None
) -> Benchmark:
    """Return a problem.

    Args:
        name: one of `names()`.
        dimension: for the scalable problems, where it is 10 if left out, and for those of CEC 2017,
            where it is 30.
        data: for CEC 2017, the folder of the organisers' shifts and rotations, or a seed from
            which to draw others. By default they are drawn from seed 0.
    """
    check_option("problem", name, names())
    if name in cec2017.NAMES:
        return _of_cec2017(name, dimension, 0 if data is None else data)
    if data is not None:
        raise ValueError(f"{name} takes no data; that is for c01 to c28, of CEC 2017")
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
            f"the problems of any dimension are {', '.join(_SCALABLE)}, and c01 to c28"
        )
    return found


def _of_cec2017(name: str, dimension: int | None, data: cec2017.Data) -> Benchmark:
    dimension = cec2017.DIMENSION if dimension is None else check_whole("dimension", dimension, 2)
    problem, best_value = cec2017.load(name, dimension, data)
    found = Benchmark(problem, name, best_value, cec2017)
    found.source += f", data from {data if isinstance(data, str | os.PathLike) else f'seed {data}'}"
    return found
