"""The answers to many cases, as the design charts take them."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# How a chart marks the cases in which no feasible design was found.
INFEASIBLE: dict[str, Any] = {
    "facecolor": "#f0f0f0",
    "edgecolor": "#bbbbbb",
    "hatch": "///",
    "linewidth": 0,
}
NONE_FEASIBLE = "no feasible design found"
SKEWED = 10  # a parameter's greatest value over its median, beyond which its axis is logarithmic
ROUNDING = 1e-6  # the relative change below which a variable counts as constant


@dataclass
class Designs:
    """Every array has an entry for each of the N cases."""

    title: str
    fun: np.ndarray
    feasible: np.ndarray
    parameters: dict[str, np.ndarray]  # those that differ between cases
    labels: list[str] = field(default_factory=list)  # the names of the cases
    variables: dict[str, np.ndarray] = field(default_factory=dict)  # but for those in `choices`
    choices: dict[str, np.ndarray] = field(default_factory=dict)  # the options' names
    active: dict[str, np.ndarray] = field(default_factory=dict)  # for each constraint and bound
    violated: dict[str, np.ndarray] = field(default_factory=dict)  # for each constraint

    @property
    def is_a_grid(self) -> bool:
        """Whether the cases are all the combinations of some finite values, each once."""
        columns = list(self.parameters.values())
        combinations = math.prod(len(set(values)) for values in columns)
        distinct = set(zip(*columns, strict=True))
        return len(distinct) == len(self.fun) == combinations and bool(np.isfinite(columns).all())

    def where_feasible(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.feasible & np.isfinite(values), values, np.nan)

    def most_varied(self, count: int) -> list[str]:
        """The variables that change most for their size, in their own order."""
        change = {}
        for name, values in self.variables.items():
            values = values[self.feasible]
            if len(values) and np.ptp(values) > ROUNDING * abs(values).max():
                change[name] = np.ptp(values) / abs(values).max()
        chosen = sorted(change, key=lambda name: -change[name])[:count]
        return [name for name in change if name in chosen]


def is_skewed(values: np.ndarray) -> bool:
    return bool(values.min() > 0 and values.max() > SKEWED * np.median(values))


def cell_edges(centres: np.ndarray) -> np.ndarray:
    """The N + 1 edges halfway between N sorted values, on the scale on which they are drawn."""
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    scaled = np.log(centres) if is_skewed(centres) else centres
    padded = np.pad(scaled, 1, "reflect", reflect_type="odd")
    edges = (padded[:-1] + padded[1:]) / 2
    return np.exp(edges) if is_skewed(centres) else edges
