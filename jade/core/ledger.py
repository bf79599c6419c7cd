"""The account of a run: the best point so far, and the evaluations spent and allowed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.constraints import Constraints
from jade.core.scores import Score, augmented_violation, beats, best_of, largest_violation, score
from jade.result import Evidence, History, Result, Status
from jade.support.trees import choose, namespace
from jade.support.xla import gather


class Ledger(NamedTuple):
    """Every evaluation is entered here, so nothing else needs to keep the best point safe."""

    point: Array
    values: Array
    best: Score
    nfev: Array
    failed: Array
    budget: Array
    target: Array  # the lowest float when there is none
    constraints: Constraints

    @staticmethod
    def empty(point: Any, budget: Any, target: Any, constraints: Constraints) -> "Ledger":
        """The ledger of a run that has evaluated nothing."""
        xp = namespace((point, budget))
        worst = xp.asarray(np.inf, point.dtype)
        whole = jax.dtypes.canonicalize_dtype(int)
        values = xp.full(constraints.count + 1, np.nan, point.dtype)
        zero = xp.zeros((), whole)
        budget = xp.asarray(budget, whole)
        return Ledger(point, values, Score(worst, worst), zero, zero, budget, target, constraints)

    def enter(
        self, points: Array, values: Array, cost: Any, valid: Any = True, failed: Any = None
    ) -> "Ledger":
        """Charge `cost`, and keep the best of points (D, P) if it is the best so far.

        `failed` is how many of those that are charged gave NaN, unless `values` shows it.
        """
        merits = self._merit(values)
        index = best_of(merits) if points.shape[1] > 1 else 0
        merit = Score._make(gather(part, index) for part in merits)
        row = gather(values.T, index)
        best = score(row[0], largest_violation(self.constraints.excess(row)))
        better = valid & (beats(merit, self._merit(self.values)) | jnp.isinf(self.best.violation))
        failed = jnp.isinf(merits.violation).sum() if failed is None else failed
        return self._replace(
            point=jnp.where(better, gather(points.T, index), self.point),
            values=jnp.where(better, row, self.values),
            best=choose(better, best, self.best),
            nfev=self.nfev + jnp.where(valid, cost, 0),
            failed=self.failed + jnp.where(valid, failed, 0),
        )

    def enter_on_host(self, points: Any, values: Any, cost: int, failed: int) -> "Ledger":
        """`enter` in NumPy, for a moment at which there is no time to compile."""
        now = jax.tree.map(np.asarray, self)
        points = np.column_stack([now.point, points])
        values = np.column_stack([now.values, values])
        best = now.constraints.order(values)[0]
        now = now._replace(nfev=now.nfev + cost, failed=now.failed + failed)
        if best == 0:
            return now
        row = values[:, best].astype(now.values.dtype)
        violation = now.constraints.excess(row[:, None], np).max(initial=0)
        found = Score(np.minimum(violation, np.finfo(row.dtype).max), row[0])
        score: Any = now.best if np.isnan(row).any() else found
        return now._replace(point=points[:, best].astype(row.dtype), values=row, best=score)

    def charge(self, cost: Any) -> "Ledger":
        return self._replace(nfev=self.nfev + cost)

    @property
    def reached(self) -> Array:
        return (self.best.violation == 0) & (self.best.fun <= self.target)

    @property
    def has_target(self) -> Array:
        return self.target != np.finfo(self.target.dtype).min

    def affords(self, cost: Any) -> Array:
        """Whether the run goes on, with room for `cost` more evaluations."""
        return (cost <= self.budget - self.nfev) & ~self.reached

    def behind(self, fun: Array) -> Array:
        """By how much `fun` is worse than the best feasible point; 0 while there is none."""
        return jnp.where(self.best.violation == 0, fun - self.best.fun, 0)

    def moment(self) -> History:
        return History(self.nfev, self.values[..., 0], self.best.violation)

    def result(
        self, box: Box, history: History, unfinished: Any, confirmed: Any, evidence: Evidence | None
    ) -> Result:
        xp = namespace((self, box, unfinished))
        feasible = (self.best.violation == 0) & box.usable
        status: Any = Status.FINISHED.value
        for condition, reason in (  # the last that holds is the one reported
            (~feasible, Status.INFEASIBLE),
            (unfinished, Status.UNFINISHED),
            (self.reached, Status.TARGET_REACHED),
            (xp.isinf(self.best.violation) | xp.isinf(self.best.fun), Status.NO_FINITE_VALUE),
            ((self.nfev == 0) & unfinished, Status.UNFINISHED),
            (~box.usable, Status.BAD_BOUNDS),
        ):
            status = xp.where(condition, reason.value, status)
        inequality, equality = self.constraints.unflatten(self.values[1:])
        return Result(
            x=box.decode(self.point, xp),
            fun=xp.where(box.usable, self.values[0], np.nan),
            feasible=feasible,
            violation=xp.where(box.usable, self.best.violation, np.inf),
            inequality=inequality,
            equality=equality,
            nfev=self.nfev,
            status=status.astype(np.int32),
            history=history,
            converged=feasible & (self.best.fun >= confirmed),
            failed=self.failed,
            options=box.options(self.point, xp),
            legend=box.legend,
            evidence=evidence or Evidence.none(self.nfev),
        )

    def _merit(self, values: Array) -> Score:
        return score(values[0], augmented_violation(self.constraints.excess(values)))
