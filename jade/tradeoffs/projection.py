"""A local solve that puts one point on the front: SQP on a view with a single objective.

With z = (objectives - anchor) / scale, the view has one more variable t, and is

    minimise t + TILT Σz   subject to   z <= t, and the problem's own constraints

(Pascoletti and Serafini, 1984). Its answer lies on the diagonal through the anchor, on a concave
front too. The multipliers of z <= t are the front's normal there.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.parts import Derivatives, Part, Points, Request, Run
from jade.core.scores import Score, beats, best_of, largest_violation, score
from jade.local.method import Start
from jade.local.sqp.sqp import SQP
from jade.space import Real
from jade.support.trees import choose, flatten
from jade.support.xla import vecmat
from jade.tradeoffs.survival import TILT

REACH = 2.0  # of t, either way


class Aim(NamedTuple):
    origin: Array
    anchor: Array
    scale: Array
    tolerance: Array  # the slope of the Lagrangian, per width of the box, at which to stop
    free: Array  # of the constraints


class Projection(NamedTuple):
    aim: Aim
    left: Array  # evaluations
    inner: Any  # SQP's memory
    point: Array  # the best so far
    values: Array
    best: Score
    normal: Array  # of the front, at the last point that was nearly stationary
    stationary: Array  # the view's objective there

    @property
    def confirmed(self) -> Array:
        close = np.finfo(self.point.dtype).eps ** 0.4
        return (self.best.violation == 0) & (abs(self.best.fun - self.stationary) <= close)


def start(run: Run, aim: Aim, evaluations: Array) -> Projection:
    worst = jnp.full((), jnp.inf, float)
    view = _view(run, aim)
    return Projection(
        aim=aim,
        left=evaluations,
        inner=SQP().start(view, Start.cold(view, jnp.append(aim.origin, 0))),
        point=aim.origin,
        values=jnp.full_like(run.ledger.values, jnp.nan),
        best=Score(worst, worst),
        normal=jnp.zeros_like(aim.anchor),
        stationary=worst,
    )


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
        wanted = self.part.ask(_view(run, now.aim), now.inner)
        if isinstance(wanted, Points):
            return Points(wanted.points[:-1], wanted)
        values = _from_view(now.aim, wanted.point[-1], wanted.values)
        return wanted._replace(point=wanted.point[:-1], values=values)

    def tell(self, run: Run, now: Projection, request: Request, answer: Array) -> Projection:
        view = _view(run, now.aim)
        if isinstance(request, Points):
            wanted = request.notes
            seen = _into_view(now.aim, wanted.points[-1].ravel(), answer)
            reading = self.part.read(view, now.inner, wanted, seen)
            now = now._replace(inner=self.part.tell(view, now.inner, wanted, reading.answer))
            return _with_best(run, now, request.points.reshape(len(request.points), -1), answer)
        wanted, slopes = self.part.ask(view, now.inner), _slopes_in_view(now.aim, answer)
        assert isinstance(wanted, Derivatives)
        inner = self.part.tell(view, now.inner, wanted, slopes)
        now = now._replace(inner=inner, left=now.left - len(request.point))
        return _judged(view, now, wanted, slopes)


def parts() -> tuple[Viewed, ...]:
    return tuple(map(Viewed, SQP().parts))


def _with_best(run: Run, now: Projection, points: Array, values: Array) -> Projection:
    z = _z(now.aim, values)
    merit = z.max(axis=0) + TILT * z.sum(axis=0)
    merit = jnp.where(jnp.isfinite(merit), merit, jnp.nan)
    scores = score(
        merit, jnp.where(now.aim.free, 0, largest_violation(run.constraints.excess(values)))
    )
    k = best_of(scores)
    best = Score(scores.violation[k], scores.fun[k])
    found = now._replace(point=points[:, k], values=values[:, k], best=best)
    return choose(beats(best, now.best), found, now)._replace(left=now.left - points.shape[1])


def _judged(view: Run, now: Projection, at: Derivatives, slopes: Array) -> Projection:
    """Keep the normal where the KKT conditions nearly hold, and stop once they do."""
    box, multipliers, count = view.box, now.inner.multipliers, len(now.aim.anchor)
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    slope = (slopes[0] + vecmat(multipliers, slopes[1:])) * box.width
    room = jnp.where(slope > 0, at.point - box.lower, box.upper - at.point)
    held = (room <= np.finfo(room.dtype).eps ** 0.6 * box.width).at[-1].set(False)
    residual = jnp.where(held, 0, abs(slope)).max()
    excess = view.constraints.excess(at.values)
    gap = jnp.where(view.constraints.is_equality, 0, abs(multipliers * excess)).sum()
    gap += jnp.maximum(excess[:count].max(), 0)
    nearly = residual + gap <= jnp.maximum(now.aim.tolerance, 1e-3)
    done = (residual <= now.aim.tolerance) & (gap <= now.aim.tolerance**1.5)
    return now._replace(
        left=jnp.where(done & (excess[count:] <= 0).all(), 0, now.left),
        normal=jnp.where(nearly, (multipliers[:count] + TILT) / now.aim.scale, now.normal),
        stationary=jnp.where(nearly, at.values[0] + excess[:count].max(), now.stationary),
    )


def _view(run: Run, aim: Aim) -> Run:
    """Discrete variables are held by bounds that meet."""
    box, constraints = run.box, run.constraints
    lower, upper = (jnp.where(box.discrete, aim.origin, b) for b in (box.lower, box.upper))
    limits = flatten(np.zeros(len(aim.anchor) + constraints.inequality.size))[0]
    ledger = run.ledger._replace(
        point=jnp.append(aim.origin, 0),
        values=jnp.append(0, run.ledger.values),
        best=Score(*jnp.full(2, jnp.inf, float)),  # the run's best is of another objective
        constraints=constraints._replace(inequality=limits),
    )
    space = Real(jnp.append(lower, -REACH), jnp.append(upper, REACH))
    return run._replace(box=Box(space), ledger=ledger)


def _z(aim: Aim, values: Array) -> Array:
    return (values[: len(aim.anchor)] - aim.anchor[:, None]) / aim.scale[:, None]


def _into_view(aim: Aim, t: Array, values: Array) -> Array:
    z = _z(aim, values)
    return jnp.concatenate(
        [(t + TILT * z.sum(axis=0))[None], z - t[None], jnp.where(aim.free, 0, values[len(z) :])]
    )


def _from_view(aim: Aim, t: Array, values: Array) -> Array:
    count = len(aim.anchor)
    return jnp.append(aim.anchor + (values[1 : count + 1] + t) * aim.scale, values[count + 1 :])


def _slopes_in_view(aim: Aim, jacobian: Array) -> Array:
    count = len(aim.anchor)
    z = jacobian[:count] / aim.scale[:, None]
    by_x = jnp.concatenate(
        [TILT * z.sum(axis=0, keepdims=True), z, jnp.where(aim.free, 0, jacobian[count:])]
    )
    by_t = np.array([1] + [-1] * count + [0] * (len(jacobian) - count), jacobian.dtype)
    return jnp.concatenate([by_x, by_t[:, None]], axis=1)
