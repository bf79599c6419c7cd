"""What `relaxations` returns, and how it is read from the designs that were found."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jade.core.constraints import Constraints
from jade.reports import text
from jade.reports.legend import Legend
from jade.support.trees import Node, distinct, is_traced, namespace

MOST_ROWS = 24  # that are printed


@dataclass(frozen=True, eq=False, repr=False)
class Relaxations(Node, static=("legend",)):
    """The least amounts that were found, by which one constraint alone must give. A pytree.

    An amount is in the constraint's own units. It is 0 if the problem is feasible already, and
    infinity if no amount was found to be enough.

    Attributes:
        inequality: t, shaped as the inequalities. A design is feasible once `g <= t` is allowed.
        equality: t in the same way, for `abs(h) <= tolerance + t`.
        x: the design for each, along a leading axis: the inequalities, then the equalities, in
            the order of `table()`. Where the amount is infinite, it is some infeasible design.
        feasible: whether a design was found for which no constraint has to give.
        nfev: the evaluations of all the solves together.
    """

    inequality: Any
    equality: Any
    x: Any
    feasible: Array
    nfev: Array
    options: Array | None  # the positions of the named options in `x`
    legend: Legend | None

    def table(self) -> list[dict[str, Any]]:
        """A row for each constraint: its name as `constraint`, its `amount`, and the design."""
        rows = []
        for index, (name, amount) in enumerate(named_amounts(self)):
            pairs = [("constraint", name), ("amount", amount), *design_for(self, index)]
            columns = distinct(column for column, _ in pairs)
            rows.append(dict(zip(columns, (value for _, value in pairs), strict=True)))
        return rows

    def __repr__(self) -> str:
        if not isinstance(self.feasible, Array | np.ndarray) or is_traced(self) or self.nfev.ndim:
            return f"Relaxations(inequality={self.inequality!r}, equality={self.equality!r}, ...)"
        if self.feasible:
            return "Relaxations\n  A feasible design was found, so no constraint has to give."
        enough = [(name, amount) for name, amount in named_amounts(self) if amount < np.inf]
        if not enough:
            return "Relaxations\n  No constraint was found that is enough by itself."
        lines = ["Relaxations", "  Any one of these is enough. No other was found to be."]
        lines += [f"    {text.printable(name)}: {t:.6g}" for name, t in enough[:MOST_ROWS]]
        if len(enough) > MOST_ROWS:
            lines.append(f"    and {len(enough) - MOST_ROWS:,} more")
        return "\n".join(lines)


def least_amounts(constraints: Constraints, excess: Any, results: Any) -> Relaxations:
    """Take for each constraint the best of P `results`, at which the excess is (P, M).

    Any of them may serve, whichever constraint it was solved for.
    """
    xp = namespace((excess, results))
    violated = excess > 0
    violations = violated.sum(axis=1, keepdims=True)
    others_hold = violations == violated.astype(violations.dtype)
    amounts = xp.where(others_hold, xp.maximum(excess, 0), np.inf)
    best = amounts.argmin(axis=0)
    x, options = jax.tree.map(lambda leaf: leaf[best], (results.x, results.options))
    return Relaxations(
        *constraints.unflatten(amounts.min(axis=0)),
        x=x,
        feasible=xp.any((violations[:, 0] == 0) & xp.isfinite(results.violation)),
        nfev=results.nfev.sum(),
        options=options,
        legend=results.legend,
    )


def named_amounts(found: Relaxations) -> list[tuple[str, float]]:
    if np.ndim(found.feasible):
        raise ValueError("these are the relaxations of a batch; pick one with jax.tree.map")
    return text.named(found.inequality, "g") + text.named(found.equality, "h")


def design_for(found: Relaxations, index: int) -> list[tuple[str, Any]]:
    """The variables by name, for the constraint in this place."""
    x, options = jax.tree.map(lambda leaf: np.asarray(leaf)[index], (found.x, found.options))
    return text.variables(found._replace(x=x, options=options))
