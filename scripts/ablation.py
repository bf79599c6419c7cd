"""What each ingredient of the default solver earns: CEC 2006 with one of them changed at a time.

Usage: .venv/bin/python scripts/ablation.py [PROBLEM...]
"""

import sys
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import jax
import jax.numpy as jnp

import jade
from jade.cli import machine
from jade.cli.output import show
from jade.studies import bench, tables
from jade.studies.plots import Painter

HARD = ["g02", "g10", "g13", "g17", "g21", "g23"]


class NoScaling(jade.ADE):
    def _score(self, values: Any, units: Any, ledger: Any) -> Any:
        return super()._score(values, jnp.ones_like(units), ledger)


class NoEpsilon(jade.ADE):
    def _level(self, level: Any, *rest: Any) -> Any:
        return level


class NoRestarts(jade.ADE):
    def _select(self, *arguments: Any) -> Any:
        state = super()._select(*arguments)
        return state._replace(memory=state.memory._replace(patience=jnp.int32(1)))


class NoArchive(jade.ADE):
    def _donors(self, stream: Any, members: Any, archive: Any) -> Any:
        return members


class JacobianRepair(jade.ADE):
    """Added, as in εDE: each generation one infeasible member takes a Gauss-Newton step."""

    def _refine(self, model: Any, state: Any) -> Any:
        memory, ledger, box = state.memory, state.ledger, model.box
        member = state.generation % state.members.shape[1]
        point, cost = state.members[:, member], box.dimension + 2
        values = model.at(point)
        missed = (ledger.constraints.excess(values) > 0) | ledger.constraints.is_equality
        rows = jnp.nan_to_num(missed[:, None] * model.jacobian(point)[1:] * box.width)
        point = box.clip(point - box.width * (jnp.linalg.pinv(rows) @ (missed * values[1:])))
        values = model.at(point)[:, None]
        due = (memory.scores.violation[member] > 0) & state.running & ledger.affords(cost)

        def put(old: Any, new: Any) -> Any:
            return jnp.where(due, old.at[..., member].set(new[..., 0]), old)

        scores = jax.tree.map(put, memory.scores, self._score(values, memory.units, ledger))
        ledger = ledger.enter(point[:, None], values, cost, due)
        state = state._replace(
            members=put(state.members, point[:, None]),
            memory=memory._replace(scores=scores),
            ledger=ledger,
            running=ledger.affords(state.members.shape[1]),
        )
        return super()._refine(model, state)


# The search is judged without local solves, which would hide most of its faults.
VARIANTS = {
    "default": jade.ADE(),
    "  with Jacobian repair": JacobianRepair(),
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
