"""A derivative-free trust-region method, for models that are dear or noisy.

It follows the model-based framework of Conn, Scheinberg and Vicente (2009), and like Powell's
COBYLA (1994) it models each constraint by itself. An iteration, in `advance.py`, does this:

1. Fit a surrogate of the objective and of each constraint to the known points (`surrogate.py`).
2. Minimise the surrogate problem within the region (`newton.py`), and evaluate that step.
3. Move the centre there if an exact penalty function is lower (`trial.py`).
4. Grow or shrink the region by the ratio of actual to predicted decrease (`radius.py`).
5. If the step was poor and the known points do not span every direction, spend the next
   evaluation on the direction that they cover least (`interpolation.py`).

Now and then a step goes inside the constraints, to keep what has been gained (`inward.py`). A model
that shows huge values, or an edge beyond which it fails, gets the further steps of `wary.py`.

A solve ends when its region has become small. That proves nothing, so it claims no optimum.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jade.core.parts import Part, Run
from jade.local.method import Method, Outcome, Profile, Role, Start
from jade.local.trust_region import outliers, radius
from jade.local.trust_region.advance import Advance, Region
from jade.local.trust_region.failures import Setbacks
from jade.local.trust_region.interpolation import InterpolationSet
from jade.local.trust_region.wary import WaryAdvance

MOST_VARIABLES = 40  # a fit takes time as their cube
STEPS, STEPS_PER_VARIABLE = 100, 40  # the most in one solve: the first, plus D times the second


@dataclass(frozen=True)
class TrustRegion(Method[Region]):
    """It keeps its points from one solve to the next, so it has `open` and `restart` as `start`."""

    role = Role.SURROGATES
    width: int = 1  # points in a request
    wary: bool = False  # whether it has the wary part. A fused solve would compile it, used or not

    @classmethod
    def for_model(cls, model: Profile) -> "TrustRegion | None":
        suits = model.dense and not model.smooth and model.dimension <= MOST_VARIABLES
        return cls(model.workers, wary=not model.exact) if suits else None

    @property
    def parts(self) -> tuple[Part[Region], ...]:
        """The wary part comes first, and so has the turn whenever it is due."""
        plain = Advance(self.width, follows_edges=self.wary)
        return (WaryAdvance(self.width, follows_edges=True), plain) if self.wary else (plain,)

    def open(self, run: Run, points: Array, values: Array) -> Region:
        """An idle state, whose interpolation set is the run's first points."""
        per_constraint = jnp.zeros(run.constraints.count)
        known = InterpolationSet.of(run.box, points, values, self.width)
        return Region(
            steps_left=jnp.int32(0),
            kinds=per_constraint.astype(jnp.int32),
            known=known,
            setbacks=Setbacks.none(run.box.dimension),
            wary=outliers.are_among(known),
            ceilings=jnp.full(run.constraints.count + 1, jnp.inf, float),
            point=run.ledger.point,
            values=jnp.zeros(run.constraints.count + 1),
            radius=jnp.zeros(()),
            shape=jnp.ones(run.box.dimension),
            multipliers=per_constraint,
            penalties=per_constraint,
            margin=per_constraint,
            needs_geometry=jnp.array(False),
            in_vain=jnp.int32(0),
            leading=jnp.array(False),
        )

    def restart(self, run: Run, before: Region, start: Start) -> Region:
        """At the run's best point the values are known, and the last solve's shape is kept."""
        point = start.point
        is_best = jnp.all(point == run.ledger.point)
        has_values = is_best & jnp.isfinite(run.ledger.values).all()
        values = jnp.where(has_values, run.ledger.values, jnp.nan)
        first_radius = jnp.where(is_best & (run.generation > 0), radius.FIRST_AT_BEST, radius.FIRST)
        per_constraint = jnp.zeros_like(before.margin)
        return Region(
            steps_left=jnp.int32(STEPS + STEPS_PER_VARIABLE * len(point)),
            kinds=start.survey.kinds,
            known=before.known.add(run.box, point, point[:, None], values[:, None]),
            setbacks=before.setbacks.calmed(),
            wary=before.wary,
            ceilings=before.ceilings,
            point=point,
            values=values,
            radius=first_radius.astype(point.dtype),
            shape=jnp.where(is_best & (before.shape > 0), before.shape, 1),
            multipliers=per_constraint,
            penalties=per_constraint,
            margin=per_constraint,
            needs_geometry=jnp.array(False),
            in_vain=jnp.int32(0),
            leading=is_best,
        )

    def stop(self, now: Region) -> Region:
        return now._replace(steps_left=jnp.zeros_like(now.steps_left))

    def outcome(self, now: Region) -> Outcome:
        return Outcome(
            point=now.point,
            values=now.values,
            multipliers=now.multipliers,
            optimal=jnp.array(False),
        )
