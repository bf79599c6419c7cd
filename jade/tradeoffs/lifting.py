"""A second look at logarithmic variables, before a row is taken to be on the front.

The derivative by log x is x times that by x. So a variable that is decades too small looks
stationary, however much there is to gain. Jade's own remedy is to double each such variable by
itself. If the Lagrangian then rises steeply, the variable is at a minimum on its own scale.
Otherwise it is lifted ever higher, and as soon as that makes a clear change, the solve begins again
from there. Even a rise will do, since the way down may be a valley across several variables.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.parts import Part, Points, Run
from jade.local.method import Start
from jade.local.sqp.sqp import SQP
from jade.support.trees import choose
from jade.support.xla import vecmat
from jade.tradeoffs import scalarisation
from jade.tradeoffs.duality_gap import DualityGap, Gradient, safe_gap
from jade.tradeoffs.groups import Group
from jade.tradeoffs.projection_state import Doubts, Projection
from jade.tradeoffs.scalarisation import Aim

CLEAR_CHANGE = 0.2  # of the Lagrangian, in safe gaps
BALANCED = 0.01  # terms that cancel to this share are in balance; small ones must cancel better
DOUBLING = 1.0  # the first lift
STEEP = 300  # times the fall that the slope predicts: a rise that shows a minimum
LIFT_GROWTH = 8  # after a lift that made no clear change


def liftable(box: Box) -> np.ndarray:
    return box.log & ~box.discrete


def no_doubts(box: Box, origin: Group) -> Doubts | None:
    if not liftable(box).any():
        return None
    return Doubts(
        origin=origin, descent=jnp.zeros_like(origin.points), lifts=jnp.zeros_like(origin.points)
    )


def doubts_at(box: Box, aim: Aim, origin: Group, gradient: Gradient) -> Doubts | None:
    """A variable is in doubt if its slope by x promises more than a safe gap within the box."""
    if not liftable(box).any():
        return None
    descent = (gradient.error - gradient.slope)[:-1]
    promising = _fits(box, origin, safe_gap(descent) / descent)
    terms = gradient.terms[:-1]
    balanced = descent <= BALANCED * terms * jnp.minimum(terms, 1)
    in_doubt = liftable(box) & aim.final & promising & ~balanced
    return Doubts(origin, descent, lifts=jnp.where(in_doubt, DOUBLING, jnp.zeros_like(descent)))


@dataclass(frozen=True)
class Lift(Part[Projection]):
    """It has its turn when SQP has ended, and tries a point for each logarithmic variable."""

    def cost(self, box: Box) -> int:
        return int(liftable(box).sum())

    def due(self, now: Projection) -> Array:
        assert now.doubts is not None
        return now.doubts.lifts.any() & (now.left > 0)

    def ask(self, run: Run, now: Projection) -> Points:
        assert now.doubts is not None
        origin, _, lifts = now.doubts
        moves = jnp.diag(jnp.log1p(lifts))[:, liftable(run.box)]
        return Points(run.box.clip(origin.points[:, None] + moves))

    def tell(self, run: Run, now: Projection, request: Points, values: Array) -> Projection:
        assert now.doubts is not None
        origin, descent, lifts = now.doubts
        falls = jnp.zeros_like(lifts).at[liftable(run.box)].set(_falls(run, now, origin, values))
        clear = CLEAR_CHANGE * safe_gap(falls)
        in_doubt = (lifts > 0) & ~((lifts == DOUBLING) & (falls < -STEEP * descent))
        goes_on = in_doubt & (abs(falls) <= clear) & _fits(run.box, origin, lifts)
        higher = jnp.maximum(LIFT_GROWTH * lifts, clear / descent)
        now = now._replace(
            doubts=Doubts(origin, descent, lifts=jnp.where(goes_on, higher, 0)),
            left=now.left - self.cost(run.box),
        )
        matters = in_doubt & (abs(falls) > clear)
        lifted = run.box.clip(origin.points + jnp.where(matters, jnp.log1p(lifts), 0))
        return choose(matters.any(), _begun_again(run, now, lifted), now)


def _falls(run: Run, now: Projection, origin: Group, values: Array) -> Array:
    """How far the Lagrangian is below that of the origin at each lift.

    It is NaN where the model failed, or a constraint without a multiplier is violated.
    """
    count = now.aim.objective_count
    multipliers = now.tested.multipliers
    weights = multipliers.at[:count].set(now.normal)
    falls = vecmat(weights, origin.values[:, None] - values)
    violated = run.constraints.excess(values)[count - 1 :] > 0
    return jnp.where((violated & (multipliers[count:] == 0)[:, None]).any(axis=0), jnp.nan, falls)


def _begun_again(run: Run, now: Projection, point: Array) -> Projection:
    view = scalarisation.view_of(run, now.aim)
    return now._replace(
        inner=SQP().start(view, Start.cold(view, jnp.append(point, 0))),
        tested=DualityGap.unknown(now.values),
        doubts=no_doubts(run.box, Group(points=point, values=now.values)),
    )


def _fits(box: Box, origin: Group, lifts: Array) -> Array:
    return origin.points + jnp.log1p(lifts) < box.upper
