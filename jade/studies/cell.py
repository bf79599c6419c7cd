"""One cell of a scaling study. It is measured in a new process, with no compilation cache."""

import itertools
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jade.studies.shifts import Data


class Cell(NamedTuple):
    problem: str
    dimension: int | None  # as the problem is asked for
    solver: str
    runs: int
    shapes: dict[str, float]  # settings that need a solve each
    sweep: dict[str, list[float]]  # numeric settings: all their combinations are one vmap
    max_evaluations: int
    tolerance: float
    seed: int
    args: tuple[float, ...]
    best_value: float | None
    data: Data  # of a problem of CEC 2017

    @property
    def combinations(self) -> list[dict[str, float]]:
        products = itertools.product(*self.sweep.values())
        return [dict(zip(self.sweep, values, strict=True)) for values in products]


def measure(cell: Cell, set_up: Callable[[], None]) -> list[dict[str, Any]]:
    """Return one row for each combination of numeric settings."""
    set_up()
    import jax

    import jade
    from jade.core.box import Box
    from jade.studies.runs import solver_named, spending_its_budget
    from jade.studies.userfile import problem_named

    problem = problem_named(cell.problem, cell.dimension, cell.data)
    dimension = Box(problem.space).dimension
    options: dict[str, Any] = {
        "args": cell.args,
        "runs": cell.runs,
        "max_evaluations": cell.max_evaluations,
        "devices": jax.devices(),
    }

    def solve(numbers: dict[str, Any], **more: Any) -> Any:
        solver = spending_its_budget(solver_named(cell.solver, **cell.shapes, **numbers))
        return jade.minimize(problem, cell.seed, solver=solver, **options, **more)

    start = time.perf_counter()
    if cell.sweep:
        columns = {name: np.array([c[name] for c in cell.combinations]) for name in cell.sweep}
        program = jax.jit(jax.vmap(solve)).lower(columns).compile()
        compiled = time.perf_counter()
        results = jax.device_get(program(columns))
    else:
        solve({}, time_limit=0)
        compiled = time.perf_counter()
        results = jax.tree.map(lambda leaf: np.asarray(leaf)[None], solve({}))
    seconds = time.perf_counter() - compiled
    costs = {
        "compile_seconds": compiled - start,
        "run_seconds": seconds,
        "ns_per_evaluation": 1e9 * seconds / results.nfev.sum(),
        "peak_bytes": (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
        or peak_resident_bytes(),
    }
    members = solver_named(cell.solver, **cell.shapes).shape(dimension)[1]
    where = {"solver": cell.solver, "dimension": dimension, "runs": cell.runs, **cell.shapes}
    return [
        where | numbers | {"members": members} | costs | _quality(results, i, cell)
        for i, numbers in enumerate(cell.combinations)
    ]


def peak_resident_bytes() -> int | None:
    status = Path("/proc/self/status")  # on Linux `ru_maxrss` would start at the parent's
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+) kB", status.read_text())):
        return 1024 * int(found[1])
    if sys.platform == "win32":
        return None
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _quality(results: Any, index: int, cell: Cell) -> dict[str, Any]:
    """Errors are relative to the best-known value. An infeasible run's is infinite."""
    nfev, fun, violation = (rows[index] for rows in results.history)
    best = np.nan if cell.best_value is None else cell.best_value
    error = np.where(violation == 0, (fun - best) / (abs(best) or 1), np.inf)
    arrival = np.where(error <= cell.tolerance, nfev, np.inf).min(axis=1)
    each = {"fun": fun[:, -1], "violation": violation[:, -1], "nfev": nfev[:, -1]}
    return {
        "feasible_rate": np.mean(violation[:, -1] == 0),
        "success_rate": np.mean(np.isfinite(arrival)),
        "median_fun": np.median(np.where(violation[:, -1] == 0, fun[:, -1], np.inf)),
        "median_error": np.median(error[:, -1]),
        "worst_error": error[:, -1].max(),
        "evaluations_to_target": np.median(arrival),
        "each_run": each,
    }
