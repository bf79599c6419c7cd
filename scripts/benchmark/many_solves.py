"""The part `families`: many small solves on one core, and the steps of a controller."""

from functools import cache
from typing import Any

import numpy as np

from benchmark.families import FAMILIES
from benchmark.family_solvers import SOLVERS
from benchmark.processes import measure_on_one_core
from jade.reports import tables


def families(*unused: Any) -> tuple[dict[str, Any], list[Any]]:
    found = {name: _family(name) for name in FAMILIES}
    steps = measure_on_one_core("controller")
    return found | {"controller": steps}, [_table_of_families(found), "", _table_of_steps(steps)]


def _family(name: str) -> dict[str, Any]:
    """Every solver's answers are judged here, by the same test."""
    family = FAMILIES[name]
    least = cache(family.least)
    found = {}
    for solver in SOLVERS:
        measured = measure_on_one_core("family_solvers", name, solver)
        cases = family.cases[measured.pop("chosen")]
        right = list(map(family.is_right, measured.pop("answers"), cases, map(least, cases)))
        found[solver] = measured | {"cases": len(cases), "right": np.mean(right)}
    return found


def _table_of_families(found: dict[str, Any]) -> Any:
    rows = [
        [
            name,
            solver,
            tables.count(measured["cases"]),
            tables.count(measured["solves_a_second"]),
            f"{solvers['Jade']['solves_a_second'] / measured['solves_a_second']:.3g}",
            f"{100 * measured['right']:.1f}",
            f"{measured['compile_seconds']:.1f}",
        ]
        for name, solvers in found.items()
        for solver, measured in solvers.items()
    ]
    header = ["family", "solver", "cases", "solves/s", "Jade / this", "right, %", "compile s"]
    return tables.table(header, rows, left=2)


def _table_of_steps(found: dict[str, Any]) -> Any:
    rows = [
        [
            solver,
            f"{1e3 * measured['seconds_a_step']:.2f}",
            f"{found['Jade']['seconds_a_step'] / measured['seconds_a_step']:.2f}",
            f"{measured['iterations']:.1f}",
            f"{measured['cost']:.4f}",
            f"{100 * measured['right']:.0f}",
            f"{measured['compile_seconds']:.1f}",
        ]
        for solver, measured in found.items()
    ]
    header = ["controller", "ms/step", "Jade / this", "iterations", "cost", "right, %", "compile s"]
    return tables.table(header, rows)
