"""What stopping early saves and what it loses, on the built-in suites.

    python scripts/stopping.py cec2006 cec2020 trusses keane --runs 10

Each problem is solved twice with the same keys. With the suite's target, a run never stops early,
so its successes are those of `stop_early=False`. With no target, it stops on its evidence. An
answer is lost if the first is right and the second is not.
"""

import argparse
from statistics import median
from typing import NamedTuple

import jax
import numpy as np

import jade
from jade.cli.output import show
from jade.reports import tables
from jade.studies import bench, published

MOST_VARIABLES = 30  # of a small problem of CEC 2020
KEANE_DIMENSIONS = (10, 20)
SUITES = ("cec2006", "cec2020", "trusses", "design", "keane")


class Case(NamedTuple):
    name: str
    problem: jade.Problem
    target: float
    budget: int


class Counts(NamedTuple):
    right: int  # runs that are right with the whole budget
    lost: int  # those of them that are wrong when they may stop early
    spent: float  # the mean share of the budget that runs then spend


def cases(suite: str) -> list[Case]:
    """CEC 2020 has the competition's budgets, and the others the solver's default."""
    if suite == "keane":
        problems = {f"keane{size}": jade.problems.get("keane", size) for size in KEANE_DIMENSIONS}
    else:
        problems = {name: jade.problems.get(name) for name in jade.problems.names(suite)}
    protocol = bench.PROTOCOLS["cec2006" if suite == "keane" else suite]
    found = []
    for name, problem in problems.items():
        budget = jade.ADE().default_budget(problem.dimension)
        if suite == "cec2020":
            budget = protocol.budget(name, published.cec2020_records()[name])
        if suite != "cec2020" or problem.dimension <= MOST_VARIABLES:
            found.append(Case(name, problem, protocol.target(problem.best_value), budget))
    return found


def count(case: Case, runs: int, seed: int) -> Counts:
    def solve(target: float | None) -> tuple[np.ndarray, np.ndarray]:
        result = jade.minimize(
            case.problem, seed, runs=runs, max_evaluations=case.budget, target=target
        )
        return np.asarray(result.feasible & (result.fun <= case.target)), np.asarray(result.nfev)

    right, _ = solve(case.target)
    kept, nfev = solve(None)
    return Counts(int(right.sum()), int((right & ~kept).sum()), float(nfev.mean() / case.budget))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", nargs="+", choices=SUITES)
    parser.add_argument("--problem", action="append", help="only this one; may be repeated")
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    for suite in options.suite:
        chosen = [c for c in cases(suite) if not options.problem or c.name in options.problem]
        found = {case.name: count(case, options.runs, options.seed) for case in chosen}
        if not found:
            continue
        rights, losses, shares = zip(*found.values(), strict=True)
        found["all, and the median share"] = Counts(sum(rights), sum(losses), median(shares))
        rows = [[name, each.right, each.lost, f"{each.spent:.1%}"] for name, each in found.items()]
        show(tables.heading(suite), tables.table(["problem", "right", "lost", "spent"], rows))


if __name__ == "__main__":
    main()
