"""The values at a point are one vector: the objective, the inequalities, the equalities.

Of several objectives the first has row 0. The others come next, as rows that are never violated.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jade.core import dominance
from jade.core.scores import weight_of_the_total
from jade.problem import Problem
from jade.support.trees import Layout, Node, float_dtype, namespace
from jade.support.xla import each_row


@dataclass(frozen=True)
class AfterObjectives(Layout):
    """The layout of inequalities whose rows follow those of several objectives."""

    objectives: Layout


class Constraints(Node, static=("inequality", "equality")):
    """What the rows of a vector of values mean, and when they hold."""

    def __init__(self, inequality: Layout, equality: Layout, problem: Problem | None) -> None:
        self.inequality = inequality
        self.equality = equality
        self.tolerance = tolerance_of(problem)

    @property
    def objectives(self) -> Layout | None:
        """Their layout, if there are several."""
        return self.inequality.objectives if isinstance(self.inequality, AfterObjectives) else None

    @property
    def further(self) -> int:
        """How many objectives follow the first."""
        return 0 if self.objectives is None else self.objectives.size - 1

    @property
    def count(self) -> int:
        return self.further + self.inequality.size + self.equality.size

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(self.count) >= self.further + self.inequality.size

    def excess(self, values: Any, xp: Any = jnp) -> Any:
        """By how much each constraint passes its limit, for values on the first axis."""
        rows = values[1:]
        if self.further:  # an objective exceeds nothing, but its NaN still fails the point
            limited = np.arange(self.count) >= self.further
            rows = each_row(lambda row, kept: xp.where(kept | (row != row), row, 0), rows, limited)
        if not self.equality.size:
            return rows

        def excess(row: Any, is_equality: Any) -> Any:
            return xp.where(is_equality, abs(row) - self.tolerance, row)

        return each_row(excess, rows, self.is_equality)

    @property
    def names(self) -> list[str]:
        further = [] if self.objectives is None else self.objectives.names("f")[1:]
        return further + self.inequality.names("g") + self.equality.names("h")

    def order(self, values: np.ndarray) -> np.ndarray:
        """On the host, the indices of points with values (rows, P), from best to worst."""
        excess = np.maximum(self.excess(values, np), 0)
        weight = weight_of_the_total(float_dtype())
        violation = excess.max(axis=0, initial=0) + (weight * excess).sum(axis=0)
        failed = np.isnan(values).any(axis=0)
        merit = values[0]
        if self.further:
            merit = dominance.places(values[: self.further + 1], ~failed & (violation == 0))
        return np.lexsort((merit, violation, failed))

    def unflatten(self, rows: Any) -> tuple[Any, Any]:
        """Return the user's inequalities and equalities, for constraints on the last axis."""
        rows = rows[..., self.further :]
        split = self.inequality.size
        inequality = self.inequality.unflatten(rows[..., :split])
        equality = self.equality.unflatten(rows[..., split:])
        return inequality, equality


def tolerance_of(problem: Problem | None) -> Any:
    tolerance = None if problem is None else problem.equality_tolerance
    if tolerance is None:
        tolerance = 1e-6 if float_dtype() == np.float64 else 1e-4
    return namespace(tolerance).asarray(tolerance, float_dtype())
