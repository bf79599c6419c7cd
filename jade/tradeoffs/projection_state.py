"""The state of a local solve that puts one point on the front."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.scores import Score
from jade.support.xla import matvec
from jade.tradeoffs.duality_gap import ALLOWED_GAP, DualityGap
from jade.tradeoffs.groups import Group
from jade.tradeoffs.ranking import TILT
from jade.tradeoffs.scalarisation import Aim

ROUNDING = 2  # machine epsilons of an objective's size, by which its values may be off
SCOUT_ALLOWANCE = 2  # in its tolerances: the gap up to which a scout has converged


class Tangent(NamedTuple):
    """The normalised objectives to first order, at the last Jacobian."""

    point: Array  # (D,)
    z: Array  # (M,): NaN before the first Jacobian
    jacobian: Array  # (M, D)

    def smoothed(self, aim: Aim, point: Array, values: Array) -> Array:
        """z (M,) at a point, but the tangent's value where that differs only by rounding.

        A large constant in an objective rounds away the gain of a short step, and a line search
        would refuse it. The derivatives still show that gain.
        """
        z = aim.normalised(values)
        predicted = self.z + matvec(self.jacobian, point - self.point)
        return jnp.where(abs(z - predicted) <= ROUNDING * aim.rounding(values), predicted, z)


class Bend(NamedTuple):
    """What `differencing.py` knows of the model's curvature."""

    stage: Array  # (): how far its measurement has come
    entries: Array  # (rows, D): at first a difference quotient, and then ∂²/∂x² of each row


class Doubts(NamedTuple):
    """What `lifting.py` has yet to try, from the point at which the gap was measured."""

    origin: Group  # that one point, (D,) and (rows,)
    descent: Array  # (D,): the most that the Lagrangian falls there, per unit of a logarithm
    lifts: Array  # (D,): by what multiple of itself each variable is to rise; 0 if not at all


class OptionSweep(NamedTuple):
    """How far `substitution.py` has come through the alternatives of a point."""

    centre: Array  # (D,): that point; NaN before the first batch
    batches: Array  # (): how many have been tried around it
    complete: Array  # (): whether those are all
    left: Array  # (): the evaluations that sweeps may still spend in this solve

    @staticmethod
    def unbegun(point: Array, evaluations: Array) -> "OptionSweep":
        return OptionSweep(
            centre=point + jnp.nan,
            batches=jnp.zeros((), int),
            complete=jnp.array(False),
            left=evaluations,
        )

    def has_cleared(self, point: Array) -> Array:
        """Whether no alternative improves on this point."""
        return self.complete & (self.centre == point).all()


class Projection(NamedTuple):
    aim: Aim
    left: Array  # (): the evaluations that it may still spend
    inner: Any  # the state of SQP, or of the tabu search if all variables are discrete
    current: Array  # (rows,): the model's values at SQP's iterate, or at the tabu search's origin
    tangent: Tangent
    point: Array  # (D,): the best so far
    values: Array  # (rows,): the model's at that point
    best: Score  # that point's, in the view
    tested: DualityGap  # the least that was measured
    bend: Bend | None  # only for a model without derivatives
    doubts: Doubts | None  # only with logarithmic variables
    sweep: OptionSweep | None  # only with discrete variables

    @property
    def gap(self) -> Array:
        """That of the best point, in the view's objective; infinite if it is not known."""
        known = self.best.violation == 0
        if self.doubts is not None:
            known &= ~self.doubts.lifts.any()
        if self.sweep is not None:
            known &= self.sweep.has_cleared(self.point) | ~self.aim.final
        return jnp.where(known, self.tested.at(self.best.fun), jnp.inf)

    @property
    def normal(self) -> Array:
        """(M,): the weights of the objectives in whose sum the gap is measured."""
        return (self.tested.multipliers[: self.aim.objective_count] + TILT) / self.aim.scale

    @property
    def confirmed(self) -> Array:
        """Whether the gap is small in the aim's own scale. A row must pass `outcome.py` too."""
        allowed = ALLOWED_GAP[np.dtype(self.point.dtype)]
        return self.gap <= jnp.maximum(SCOUT_ALLOWANCE * self.aim.tolerance, allowed)
