"""What each part of the local solves and the restarts earns, with one left out at a time.

Usage: .venv/bin/python scripts/ablation_of_parts.py [PART...]   (needs coco-experiment)
"""

import math
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

import jade
from jade.cli.output import show
from jade.reports import tables
from jade.support import xla

RUNS = 10
ALONE = ", no derivatives"  # ends the name of a case that has no local solves
BUDGETS = {  # with the dimension of a scalable problem, or the function of bbob, after a colon
    "g02": 100_000,
    "g17": 100_000,
    "rastrigin:10": 100_000,
    "keane:30": 200_000,
    "keane:100": 200_000,
    "rc26": 50_000,
    "rc22": 20_000,
    "rc46": 200_000,
    "truss72": 2_000,
    "bbob:10": 10_000,
    "bbob:13": 10_000,
    f"c06:30{ALONE}": 450_000,
    f"c13:30{ALONE}": 600_000,
    f"c15:30{ALONE}": 600_000,
}
MANY_OPTIMA = ["g02", "rastrigin:10", "keane:30", "rc46"]
_METHODS = "jade.local.portfolio.methods"
_ACCOUNT = "jade.local.portfolio.account"
_DEFAULT = "jade.solvers.default"
PARTS: dict[str, tuple[dict[str, Any], list[str]]] = {  # how to leave it out, and where it acts
    "jumps": ({f"{_METHODS}.FEWEST_FOR_JUMPS": math.inf}, ["g02", "keane:100"]),
    "nudges": ({"jade.local.portfolio.origins.REDRAWN": 1.0}, MANY_OPTIMA),
    "early end": ({"jade.local.sqp.direction.HOPELESS": 0.0}, MANY_OPTIMA),
    "effort by success": ({f"{_ACCOUNT}.MOST_SHARE": 0.08}, ["g17", "keane:100"]),
    "discrete search": ({f"{_METHODS}.FEWEST_FOR_TABU": math.inf}, ["rc22", "rc26", "truss72"]),
    "evolution strategy": (
        {"jade.local.portfolio.continuous.Portfolio._debt": lambda *given: 0},
        ["bbob:10", "bbob:13"],
    ),
    "only good optima count": ({f"{_ACCOUNT}._outdoes": lambda *given: True}, ["g17"]),
    "hopeless populations end": ({f"{_DEFAULT}.HOPELESS": 0.0}, ["g17"]),
    "patient populations": (
        {"jade.operators.epsilon.QUICK_SHARE": math.inf},
        [f"c13:30{ALONE}", f"c15:30{ALONE}"],
    ),
    "slow populations give way": ({f"{_DEFAULT}.FEW_WINS": 0.0}, [f"c15:30{ALONE}"]),
    "faster adaptation": ({f"{_DEFAULT}.PATIENT_ADAPTATION": 1}, [f"c06:30{ALONE}"]),
}


def problem_of(case: str) -> tuple[jade.Problem, float, float]:
    """The problem, its best value, and what errors are measured in."""
    name, _, number = case.removesuffix(ALONE).partition(":")
    if name == "bbob":
        import cocoex

        function = cocoex.BareProblem("bbob", int(number), 10, 1)
        space = jade.Real([-5] * 10, 5)
        return jade.Problem(lambda x: function(x), space).on_host(), function.best_value(), 1.0
    problem = jade.problems.get(name, *[int(number)] if number else [])
    return problem, problem.best_value, abs(problem.best_value) or 1.0


def measure(changes: str | None, case: str) -> str:
    """Runs within 1e-6 of the best value, their mean evaluations, and the median error."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)  # it would not see the changes
    problem, best, unit = problem_of(case)
    with ExitStack() as stack:
        for name, value in PARTS[changes][0].items() if changes else ():
            stack.enter_context(patch(name, value))
        options = {"runs": RUNS, "max_evaluations": BUDGETS[case], "target": best + 1e-6 * unit}
        solver = jade.ADE(derivatives=not case.endswith(ALONE))
        result = jade.minimize(problem, 0, solver=solver, **options)
    errors = np.where(result.feasible, (np.asarray(result.fun) - best) / unit, np.inf)
    hits = np.asarray(result.status) == jade.Status.TARGET_REACHED
    if 2 * hits.sum() > RUNS:
        return f"{hits.sum()}, in {tables.count(np.asarray(result.nfev)[hits].mean())}"
    return f"{hits.sum()}, error {tables.small(np.median(errors))}"


def main(parts: list[str]) -> None:
    pairs = [(part, case) for part in parts for case in PARTS[part][1]]
    jobs = [*dict.fromkeys((None, case) for _, case in pairs), *pairs]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(xla.cores(), context, max_tasks_per_child=1) as pool:
        found = dict(zip(jobs, pool.map(measure, *zip(*jobs, strict=True)), strict=True))
    rows = [
        [part, case, tables.count(BUDGETS[case]), found[None, case], found[part, case]]
        for part, case in pairs
    ]
    header = ["part", "problem", "budget", f"successes of {RUNS} with it", "without"]
    show(tables.table(header, rows, left=2))


if __name__ == "__main__":
    main(sys.argv[1:] or list(PARTS))
