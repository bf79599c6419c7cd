"""What each ingredient of the default solver earns: CEC 2006 with one of them changed at a time.

Usage: .venv/bin/python scripts/ablation_of_search.py [PROBLEM...]
"""

import sys
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import jax.numpy as jnp

import jade
from jade.cli import machine
from jade.cli.output import show
from jade.reports import tables
from jade.reports.plots import Painter
from jade.studies import bench

HARD = ["g02", "g10", "g13", "g17", "g21", "g23"]


class NoScaling(jade.ADE):
    def _score(self, run: Any, evaluated: Any, units: Any) -> Any:
        return super()._score(run, evaluated, jnp.ones_like(units))


class NoEpsilon(jade.ADE):
    def prepare(self, *arguments: Any) -> Any:
        population = super().prepare(*arguments)
        memory = population.memory._replace(level=jnp.zeros(()), floor=None)
        return population.replace(memory=memory)


class NoRestarts(jade.ADE):
    def select(self, *arguments: Any) -> Any:
        population = super().select(*arguments)
        return population.replace(memory=population.memory._replace(patience=1))


class NoArchive(jade.ADE):
    def _donors(self, stream: Any, members: Any, archive: Any) -> Any:
        return members


# The search is judged without local solves, which would hide most of its faults.
VARIANTS = {
    "default": jade.ADE(),
    "no local solves": jade.ADE(derivatives=False),
    "  nor constraint scaling": NoScaling(derivatives=False),
    "  nor ε comparison": NoEpsilon(derivatives=False),
    "  nor adaptation": jade.ADE(derivatives=False, adaptation_rate=0.0),
    "  nor restarts": NoRestarts(derivatives=False),
    "  nor archive": NoArchive(derivatives=False),
}


def main(names: list[str]) -> None:
    machine.set_up()
    protocol = bench.protocol_of("cec2006")
    report = bench.study("cec2006", names, VARIANTS, protocol, 0, Painter(None))
    report.write(Path("jade-results/ablation"))
    rows = []
    for label, found in report.findings["solvers"].items():
        problems = found["problems"].values()
        # All evaluations over all successes, with at least one of those so that it stays finite.
        costs = [sum(run["nfev"] for run in p["runs"]) / max(p["successes"], 1) for p in problems]
        rows.append(
            [label, *(p["successes"] for p in problems), tables.count(geometric_mean(costs))]
        )
    show(tables.table([f"successes of {protocol.runs}", *names, "evaluations per success"], rows))


if __name__ == "__main__":
    main(sys.argv[1:] or HARD)
