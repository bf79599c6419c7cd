"""The built-in problems as a list."""

from typing import Any

import jax

import jade
from jade.reports import tables
from jade.support.trees import float_dtype


def entries() -> list[dict[str, Any]]:
    scalable = jade.problems.names("scalable") + jade.problems.names("cec2017")
    found = []
    for name in jade.problems.names():
        problem = jade.problems.get(name)
        x = jax.ShapeDtypeStruct((problem.dimension,), float_dtype())
        objectives, inequalities, equalities = (
            sum(leaf.size for leaf in jax.tree.leaves(output))
            for output in jax.eval_shape(problem.evaluate, x)
        )
        found.append(
            {
                "name": name,
                "dimension": problem.dimension,
                "scalable": name in scalable,
                "objectives": objectives,
                "inequalities": inequalities,
                "equalities": equalities,
                "best_value": problem.best_value,
                "source": problem.source,
            }
        )
    return found


def shown(found: list[dict[str, Any]]) -> list[Any]:
    rows = [
        [
            entry["name"],
            entry["source"],
            f"{entry['dimension']}{'*' * entry['scalable']}",
            entry["inequalities"],
            entry["equalities"],
            tables.number(entry["best_value"])
            if entry["objectives"] == 1
            else f"{entry['objectives']} objectives",
        ]
        for entry in found
    ]
    header = ["name", "source", "D", "g", "h", "best known"]
    legend = "D variables, g inequalities, h equalities. * Any dimension; shown at the default."
    return [tables.table(header, rows, left=2), legend]
