"""The built-in problems as a list."""

from typing import Any

import jade
from jade.models import TracedModel
from jade.studies import tables


def entries() -> list[dict[str, Any]]:
    found = []
    for name in jade.problems.names():
        problem = jade.problems.get(name)
        constraints = TracedModel(problem, ()).constraints
        found.append(
            {
                "name": name,
                "dimension": problem.dimension,
                "scalable": name in jade.problems.names("scalable"),
                "inequalities": constraints.inequality.size,
                "equalities": constraints.equality.size,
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
            tables.number(entry["best_value"]),
        ]
        for entry in found
    ]
    header = ["name", "source", "D", "g", "h", "best known"]
    legend = "D variables, g inequalities, h equalities. * Any dimension; shown at the default."
    return [tables.table(header, rows, left=2), legend]
