"""Doing the solves of a study, and describing their runs."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jade
from jade.reports.convergence import spread_line
from jade.reports.plots import Curve
from jade.reports.text import at, named, variables
from jade.result import Result, Status
from jade.runtime import progress
from jade.solvers.solver import Solver
from jade.studies import stored_parts, userfile
from jade.support.checks import check_option
from jade.support.xla import cores

SOLVERS: dict[str, Callable[..., Solver]] = {
    "paper": jade.ADE.paper,
    "printed": jade.ADE.printed,
    "de": jade.DE,
    "default": jade.ADE,
    "no-derivatives": partial(jade.ADE, derivatives=False),
    "local": jade.Local,
}


def solver_named(name: str, **settings: Any) -> Solver[Any]:
    if userfile.is_file(name):
        return userfile.solver_in(name).replace(**settings)
    check_option("solver", name, [*SOLVERS, "FILE.py:NAME"])
    return SOLVERS[name](**settings)


def spending_its_budget(solver: Solver[Any]) -> Solver[Any]:
    """Studies compare solvers at equal budgets, so none may stop on its evidence."""
    may_stop = isinstance(solver, jade.ADE) or (
        solver.local_solves and "stop_early" in vars(solver)
    )
    return solver.replace(stop_early=False) if may_stop else solver


@dataclass(frozen=True)
class Job:
    label: str
    problem: jade.Problem
    solver: Solver
    budget: int
    target: float | None = None
    checkpoint: Path | None = None  # where the solve is kept, and goes on from


def solve_all(jobs: list[Job], seed: int, runs: int) -> Iterator[Result]:
    """Yield the results in order. Several jobs are under way, so that one compiles on each core."""
    done = [0.0] * len(jobs)
    stopping = threading.Event()

    def solve(index: int, job: Job) -> Result:
        def watch(result: Result) -> None:
            if stopping.is_set():
                raise KeyboardInterrupt
            done[index] = progress.fraction_done(result, job.budget)
            show(sum(done), job.label)

        options: dict[str, Any] = {"max_evaluations": job.budget, "target": job.target}
        options["solver"] = spending_its_budget(job.solver)
        options |= {"runs": runs, "devices": jax.devices(), "progress": watch}
        minimize = partial(jade.minimize, job.problem, seed, **options)
        return jax.device_get(stored_parts.resumed(minimize, job.checkpoint))

    # Processes that share solves must come to them in one order, and a simulator may not bear
    # being called from two threads.
    in_turn = jax.process_count() > 1 or any(job.problem.host for job in jobs)
    threads = 1 if in_turn else min(cores() + 1, 8)
    with progress.bar(len(jobs)) as show, ThreadPoolExecutor(threads) as pool:
        try:
            yield from pool.map(solve, range(len(jobs)), jobs)
            show(len(jobs), "")
        finally:
            stopping.set()
            pool.shutdown(cancel_futures=True)


def run_records(result: Result, names: list[str]) -> list[dict[str, Any]]:
    """One entry per run, with its variables by name."""
    runs = len(result.fun)
    bare = result._replace(history=None, inequality=None, equality=None)
    x = [[value for _, value in variables(at(bare, (run,)))] for run in range(runs)]
    return [
        {
            "run": run,
            "fun": float(result.fun[run]),
            "feasible": bool(result.feasible[run]),
            "violation": float(result.violation[run]),
            "nfev": int(result.nfev[run]),
            "failed": 0 if result.failed is None else int(result.failed[run]),
            "status": Status(int(result.status[run])).name.lower(),
            "x": dict(zip(names, x[run], strict=True)),
        }
        for run in range(runs)
    ]


def flat(record: dict[str, Any]) -> dict[str, Any]:
    """A run as one row. A variable that has a column's name gets a prefix."""
    row = {key: value for key, value in record.items() if key != "x"}
    for name, value in record["x"].items():
        column = name
        while column in row or (column != name and column in record["x"]):
            column = f"x.{column}"
        row[column] = value
    return row


def labelled(problem: jade.Problem, best: Result) -> tuple[list[tuple[str, Any]], ...]:
    """Variables, inequalities and equalities, under a benchmark's own names where it has them."""
    parts: list[Any] = [variables(best), named(best.inequality, "g"), named(best.equality, "h")]
    for index, labels in enumerate(getattr(problem, "labels", ())):
        if labels:
            parts[index] = [(new, old[1]) for new, old in zip(labels, parts[index], strict=True)]
    return tuple(parts)


def summary(result: Result) -> dict[str, Any]:
    """Statistics of the feasible runs. The median is the lower middle run, as in the paper."""
    fun = np.sort(np.asarray(result.fun)[np.asarray(result.feasible)])
    found: dict[str, Any] = dict.fromkeys(("best", "median", "mean", "worst", "std"))
    if len(fun) and np.isfinite(fun).all():
        found = {"best": fun[0], "median": fun[(len(fun) - 1) // 2], "mean": fun.mean()}
        found |= {"worst": fun[-1], "std": np.std(fun - fun[0], ddof=1) if len(fun) > 1 else None}
    return found | {"feasible": len(fun), "evaluations": int(np.max(result.nfev))}


def error_line(label: str, result: Result, best_value: float) -> Curve:
    """The median error against evaluations, with the 10th to 90th percentile as its band."""
    history = result.history
    error = np.where(history.violation == 0, np.asarray(history.fun) - best_value, np.inf)
    return spread_line(label, result, np.maximum(error, 1e-15 * (abs(best_value) or 1)))
