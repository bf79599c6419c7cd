"""The iteration for a model that has shown huge values, or an edge beyond which it fails.

It is the plain iteration of `advance.py`, with four additions:

- The surrogates are fitted to warped values (`warping.py`).
- A value that is a penalty counts as a failure (`outliers.py`).
- Where failures abound, the step keeps to the good side of their edge (`edge.py`).
- A few points leap across that edge (`failures.py`).

It is a part of its own, so that a model on the host which needs none of this never compiles it.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jade.core.parts import Points, Run
from jade.local.quadratic.subproblem import Limits
from jade.local.trust_region import outliers, radius, warping
from jade.local.trust_region.advance import Advance, Fit, Intent, Region, stream_of_iteration
from jade.local.trust_region.edge import Edge
from jade.local.trust_region.frame import Frame
from jade.local.trust_region.surrogate import Surrogate
from jade.support import xla
from jade.support.trees import choose

EDGE_STREAM = 0  # the label of the draw of an edge, among the random numbers of an iteration


@dataclass(frozen=True)
class WaryAdvance(Advance):
    def due(self, now: Region) -> Array:
        return (now.steps_left > 0) & now.wary

    def fit(self, run: Run, now: Region, frame: Frame, values: Array) -> Fit:
        known = now.known
        offsets = frame.offsets(known.points)
        model, warp = warping.fit(offsets, known.values, known.usable, values)
        no_edge = Edge.none(run.box.dimension)
        edge = xla.replace_if(now.setbacks.at_an_edge, lambda: _edge(run, now, frame), no_edge)
        return Fit(model=model, warp=warp, edge=edge)

    def adjust(
        self, now: Region, fit: Fit, room: Limits, moves: Array, intent: Intent
    ) -> tuple[Array, Intent]:
        """A leap takes the place of the last move."""
        length = now.setbacks.next_leap(now.radius)
        leaps = length > 0
        last = jnp.where(leaps, length * _downhill(fit.model, now.multipliers, room), moves[-1])
        aside = intent.aside | (leaps & (self.width == 1))
        return moves.at[-1].set(last), intent._replace(aside=aside)

    def tell(self, run: Run, now: Region, request: Points, tried: Array) -> Region:
        ceilings = outliers.lowered_ceilings(now.ceilings, now.known, tried)
        usable = now.known.usable & outliers.are_below(ceilings, now.known.values.T)
        now = now._replace(ceilings=ceilings, known=now.known._replace(usable=usable))
        tried = jnp.where(outliers.are_below(ceilings, tried)[None], tried, jnp.nan)

        after = super().tell(run, now, request, tried)
        after = _after_a_leap(now, after, request.points[:, -1], tried[:, -1])
        on_a_penalty = (after.values >= ceilings).any()
        return after._replace(steps_left=jnp.where(on_a_penalty, 0, after.steps_left))


def _edge(run: Run, now: Region, frame: Frame) -> Edge:
    """Between the failed points and those of the interpolation set."""
    points = jnp.concatenate([now.setbacks.points, now.known.points])
    signs = jnp.concatenate([1.0 * now.setbacks.filled, -1.0 * now.known.usable])
    stream = stream_of_iteration(run, now).fork(EDGE_STREAM)
    return Edge.fit(frame.offsets(points), signs, stream)


def _downhill(model: Surrogate, multipliers: Array, room: Limits) -> Array:
    """The Lagrangian's steepest descent, of length 1 in the maximum norm, pressing on no bound.

    At the best point of an edge, that is the direction straight across it.
    """
    jacobian = model.at(jnp.zeros_like(room.lower))[1]
    gradient = jacobian[0] + xla.vecmat(multipliers, jacobian[1:])
    direction = -gradient * jnp.where(gradient < 0, room.upper, -room.lower)
    return jnp.nan_to_num(direction / abs(direction).max())


def _after_a_leap(before: Region, after: Region, point: Array, values: Array) -> Region:
    """Count a leap to this `point`. If that is the new centre, the region there is wide again."""
    leapt = before.setbacks.next_leap(before.radius) > 0
    landed = leapt & jnp.all(after.point == point) & jnp.any(point != before.point)
    counted = after.setbacks.after_a_leap(worked=jnp.isfinite(values[0]), landed=landed)
    return after._replace(
        setbacks=choose(leapt, counted, after.setbacks),
        radius=jnp.where(landed, radius.AFTER_A_LEAP, after.radius),
    )
