"""One measurement, in a process of its own. Prints its result as JSON on the last line."""

import json
import os
import sys
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmark import host_solvers
from benchmark.task import MEMBERS, SIX, Outcome, Task, task_of, timed
from jade.cli import machine
from jade.studies.cell import peak_resident_bytes

RUNS = 30
BATCHES = (6, 12, 25, 50, 250, 1000, 4000)
HOST = {
    "SciPy best/1": host_solvers.scipy_de,
    "SciPy rand/1": partial(host_solvers.scipy_de, strategy="rand1bin"),
    "pymoo": host_solvers.pymoo_de,
    "pygmo": host_solvers.pygmo_de,
    "pygmo C++": host_solvers.pygmo_built_in,
    "minionpy LSHADE": host_solvers.minion,
    "minionpy best/1": partial(host_solvers.minion, algorithm="DE"),
    "minionpy rand/1": partial(
        host_solvers.minion, algorithm="DE", mutation_strategy="rand1bin", crossover_rate=0.9
    ),
    "SLSQP": host_solvers.slsqp,
}


def solve(solver: str, task: Task, runs: int, seconds: float) -> dict[str, Any]:
    """Time `runs` runs. A solver on the host stops after `seconds`, and reports how many it did."""
    compiling = 0.0
    if solver in HOST:
        HOST[solver](replace(task, budget=2 * task.members), 0)  # imports
        done: list[Any] = []
        while len(done) < runs and sum(wall for _, wall, _ in done) < seconds:
            done.append(timed(HOST[solver], task, len(done)))
        outcome = Outcome([o.values[0] for o, *_ in done], sum(o.evaluations for o, *_ in done))
        wall, cpu = (sum(run[part] for run in done) for part in (1, 2))
    else:
        run = _in_jax(solver, task, runs)
        first, calls = timed(run)[1], [timed(run)]
        while len(calls) < 15 and sum(wall for _, wall, _ in calls) < min(seconds, 1):
            calls.append(timed(run))
        outcome, wall, cpu = min(calls, key=lambda call: call[1])
        compiling = max(first - wall, 0)
    return {
        "runs": len(outcome.values),
        "successes": int(np.sum(np.array(outcome.values) <= task.target)),
        "error": float(np.median(outcome.values) - task.best_value) / abs(task.best_value),
        "evaluations": int(outcome.evaluations),
        "seconds": wall,
        "processor_seconds": cpu,
        "compile_seconds": compiling,
    }


def _in_jax(solver: str, task: Task, runs: int) -> Any:
    import jade
    from benchmark import jax_solvers

    return {
        "Jade paper": partial(jax_solvers.jade_runs, solver=jade.ADE.paper()),
        "Jade paper, one core": partial(jax_solvers.jade_runs, solver=jade.ADE.paper()),
        "Jade, all devices": partial(jax_solvers.jade_runs, solver=jade.ADE()),
        "Jade, one device": partial(jax_solvers.jade_runs, solver=jade.ADE(), devices=1),
        "evosax": jax_solvers.evosax_de,
        "mutax": jax_solvers.mutax_de,
    }[solver](task, runs)


def throughput(solver: str, seconds: float) -> dict[str, Any]:
    """Jade does the whole protocol. Others do a fifth of a budget, at their cheapest batch size."""
    tasks = [task_of(name) for name in (["himmelblau"] if solver == "pygmo C++" else SIX)]
    if not solver.startswith(("Jade", "pygmo C++")):
        tasks = [replace(task, budget=task.budget // 5) for task in tasks]
    members = MEMBERS if solver.startswith("Jade") else _cheapest(solver, tasks[len(tasks) // 2])
    return {
        task.name: solve(solver, replace(task, members=members), RUNS, seconds / 3)
        | {"members": members}
        for task in tasks
    }


def _cheapest(solver: str, task: Task) -> int:
    """The search ends at twice the least cost, since some peers' grows as the batch's square."""
    costs: dict[int, float] = {}
    for members in BATCHES:
        found = solve(solver, replace(task, members=members), RUNS, 0.3)
        costs[members] = found["seconds"] / found["evaluations"]
        if costs[members] > 2 * min(costs.values()):
            break
    return min(costs, key=costs.__getitem__)


def to_target(solver: str, seconds: float) -> dict[str, Any]:
    """On each problem a DE peer counts with the population that serves it best."""

    def merit(found: dict[str, Any]) -> tuple[float, float]:
        return found["successes"] / found["runs"], -found["seconds"] / found["runs"]

    def at_its_best(task: Task) -> dict[str, Any]:
        task = replace(task, target=task.best_value + 1e-6 * abs(task.best_value))
        if solver.startswith(("Jade", "SLSQP")):
            return solve(solver, task, RUNS, seconds)
        tried = (
            solve(solver, replace(task, members=members), RUNS, seconds) | {"members": members}
            for members in (MEMBERS // 2, MEMBERS)
        )
        return max(tried, key=merit)

    return {name: at_its_best(task_of(name)) for name in SIX}


def scaling(solver: str, dimension: int, per_variable: int) -> dict[str, Any]:
    task = replace(task_of("cantilever", dimension), budget=per_variable * dimension)
    return solve(solver, task, 1, np.inf)


def whole_runs(solver: str) -> dict[str, Any]:
    return {name: solve(solver, task_of(name), 1, np.inf) for name in SIX}


def overhead(sharded: bool) -> dict[str, Any]:
    import jax

    from benchmark.overhead import measure

    machine.set_up(cache=False) if sharded else jax.config.update("jax_enable_x64", True)
    return {"ns": measure(transformed=not sharded), "devices": jax.device_count()}


def main(kind: str, *arguments: Any) -> None:
    warnings.simplefilter("ignore")
    if str(arguments[0]).endswith("one core") and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    if kind in ("throughput", "to_target", "scaling") and arguments[0] not in HOST:
        machine.set_up(cache=False)
    found = globals()[kind](*arguments)
    print("\n" + json.dumps({"found": found, "peak_bytes": peak_resident_bytes()}))


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
