"""A local solve that puts one point on the front: SQP on the view of `scalarisation.py`.

After each Jacobian the view's KKT conditions are tested, with SQP's multipliers λ:

    stationarity       ∇f + Σ λ ∇c = 0, in the variables that no bound blocks
    complementarity    λ c = 0 for each inequality c, and z <= t

Where they hold, x is a stationary point of the objectives' sum with the weights

    normal = (λ of z <= t, plus TILT) / scale

So those weights are the front's normal there, and their ratios are its rates of exchange.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.parts import Derivatives, Part, Points, Request, Run
from jade.core.scores import Score, beats, best_of
from jade.local.method import Start
from jade.local.sqp.sqp import SQP
from jade.support.trees import choose
from jade.support.xla import vecmat
from jade.tradeoffs import scalarisation
from jade.tradeoffs.ranking import TILT
from jade.tradeoffs.scalarisation import Aim

NEARLY_STATIONARY = 1e-3  # a KKT error at which the normal is good enough to keep
COMPLEMENTARITY_POWER = 1.5  # of the aim's tolerance, which gives that of complementarity

# Powers of the machine's epsilon:
SAME_OBJECTIVE_POWER = 0.4  # two values of the view's objective that are this close are the same
ON_BOUND_POWER = 0.6  # a variable that is this close to a bound, in widths, is on it


class Projection(NamedTuple):
    aim: Aim
    left: Array  # (): the evaluations that it may still spend
    inner: Any  # the state of SQP
    point: Array  # (D,): the best so far
    values: Array  # (rows,): the model's at that point
    best: Score  # that point's, in the view
    normal: Array  # (M,): the front's, at the last point that was nearly stationary
    stationary: Array  # (): the view's objective at that last point; infinite if there was none

    @property
    def confirmed(self) -> Array:
        """Whether the best point is feasible, and as good as one that was nearly stationary."""
        close = np.finfo(self.point.dtype).eps ** SAME_OBJECTIVE_POWER
        return (self.best.violation == 0) & (abs(self.best.fun - self.stationary) <= close)


def start(run: Run, aim: Aim, evaluations: Array) -> Projection:
    worst = jnp.full((), jnp.inf, float)
    view = scalarisation.view_of(run, aim)
    return Projection(
        aim=aim,
        left=evaluations,
        inner=SQP().start(view, Start.cold(view, aim.origin_in_view)),
        point=aim.origin,
        values=jnp.full_like(run.ledger.values, jnp.nan),
        best=Score(violation=worst, fun=worst),
        normal=jnp.zeros_like(aim.anchor),
        stationary=worst,
    )


def parts() -> tuple["Viewed", ...]:
    return tuple(map(Viewed, SQP().parts))


@dataclass(frozen=True)
class Viewed(Part[Projection]):
    """A part of SQP, which asks in the view and is answered by the model."""

    part: Part[Any]

    @property
    def wants_derivatives(self) -> bool:  # type: ignore[override]
        return self.part.wants_derivatives

    def cost(self, box: Box) -> int:
        return self.part.cost(box)

    def due(self, now: Projection) -> Array:
        return self.part.due(now.inner) & (now.left > 0)

    def ask(self, run: Run, now: Projection) -> Request:
        """SQP's request without its last variable, t."""
        wanted = self.part.ask(scalarisation.view_of(run, now.aim), now.inner)
        if isinstance(wanted, Points):
            return Points(wanted.points[:-1], notes=wanted)
        values = scalarisation.values_in_model(now.aim, wanted.point[-1], wanted.values)
        return wanted._replace(point=wanted.point[:-1], values=values)

    def tell(self, run: Run, now: Projection, request: Request, answer: Array) -> Projection:
        if isinstance(request, Points):
            return self._tell_values(run, now, request, answer)
        return self._tell_jacobian(run, now, answer)

    def _tell_values(self, run: Run, now: Projection, request: Points, values: Array) -> Projection:
        view = scalarisation.view_of(run, now.aim)
        wanted = request.notes
        in_view = scalarisation.values_in_view(now.aim, wanted.points[-1].ravel(), values)
        reading = self.part.read(view, now.inner, wanted, in_view)
        inner = self.part.tell(view, now.inner, wanted, reading.answer)
        points = request.points.reshape(len(request.points), -1)
        now = now._replace(inner=inner, left=now.left - points.shape[1])
        return _with_best(run, now, points, values)

    def _tell_jacobian(self, run: Run, now: Projection, jacobian: Array) -> Projection:
        view = scalarisation.view_of(run, now.aim)
        wanted = self.part.ask(view, now.inner)
        assert isinstance(wanted, Derivatives)
        in_view = scalarisation.jacobian_in_view(now.aim, jacobian)
        inner = self.part.tell(view, now.inner, wanted, in_view)
        now = now._replace(inner=inner, left=now.left - run.box.dimension)
        return _with_kkt_test(view, now, wanted, in_view)


def _with_best(run: Run, now: Projection, points: Array, values: Array) -> Projection:
    """Keep the best of these points, if it is the best so far."""
    scores = scalarisation.scores_in_view(run, now.aim, values)
    index = best_of(scores)
    best = Score(violation=scores.violation[index], fun=scores.fun[index])
    found = now._replace(point=points[:, index], values=values[:, index], best=best)
    return choose(beats(best, now.best), found, now)


def _with_kkt_test(view: Run, now: Projection, at: Derivatives, jacobian: Array) -> Projection:
    """Keep the normal where the KKT conditions nearly hold, and stop once they do."""
    count = now.aim.objective_count
    tolerance = now.aim.tolerance
    multipliers = SQP().outcome(now.inner).multipliers
    excess = view.constraints.excess(at.values)
    shortfall_of_t = excess[:count].max()  # max z - t

    residual = _stationarity(view.box, at.point, jacobian, multipliers)
    gap = _complementarity(view, multipliers, excess) + jnp.maximum(shortfall_of_t, 0)
    nearly = residual + gap <= jnp.maximum(tolerance, NEARLY_STATIONARY)
    converged = (residual <= tolerance) & (gap <= tolerance**COMPLEMENTARITY_POWER)
    feasible = (excess[count:] <= 0).all()
    return now._replace(
        left=jnp.where(converged & feasible, 0, now.left),
        normal=jnp.where(nearly, (multipliers[:count] + TILT) / now.aim.scale, now.normal),
        stationary=jnp.where(nearly, at.values[0] + shortfall_of_t, now.stationary),
    )


def _stationarity(box: Box, point: Array, jacobian: Array, multipliers: Array) -> Array:
    """The Lagrangian's steepest slope, per width of the box, that no bound blocks.

    The bounds of t are not the problem's, so they never count as blocking.
    """
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    slope = (jacobian[0] + vecmat(multipliers, jacobian[1:])) * box.width
    room_downhill = jnp.where(slope > 0, point - box.lower, box.upper - point)
    blocked = room_downhill <= np.finfo(point.dtype).eps ** ON_BOUND_POWER * box.width
    return jnp.where(blocked.at[-1].set(False), 0, abs(slope)).max()


def _complementarity(view: Run, multipliers: Array, excess: Array) -> Array:
    """Σ |λ c| over the inequalities."""
    return jnp.where(view.constraints.is_equality, 0, abs(multipliers * excess)).sum()
