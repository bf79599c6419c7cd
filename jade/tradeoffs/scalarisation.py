"""A view of a problem with several objectives as a problem with one.

With z = (objectives - anchor) / scale, the view has one more variable t, and is

    minimise t + TILT Σz   subject to   z <= t, and the problem's own constraints

This is the scalarisation of Pascoletti and Serafini (1984). Its answer lies on the diagonal through
the anchor, on a concave front too. The term in TILT is Jade's addition, as in an augmented
Chebyshev function: it rules out answers that are only weakly Pareto optimal.

The view's point is (x, t). Its values are its objective, then z - t, then the constraints.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.parts import Run
from jade.core.scores import Score, largest_violation, score
from jade.space import Real
from jade.support.trees import flatten
from jade.tradeoffs.front_scales import Zoomed
from jade.tradeoffs.ranking import TILT

# The bounds of t. A search that has stalled may have left a point many scales behind the front.
LEAST_T = -1e12
MOST_T = 2.0
LENGTH_OF_T = 4.0  # its unit, as a variable of the view


class Aim(NamedTuple):
    """What a local solve is to do."""

    origin: Array  # (D,): where it begins
    anchor: Array  # (M,): the objectives at which z is 0
    scale: Array  # (M,): the unit of z in each objective
    lengths: Array  # (D,): the unit of each variable
    tolerance: Array  # (): the slope of the Lagrangian, per length, at which to stop
    final: Array  # (): whether its answer is to be a row of the front
    unconstrained: Array  # (): whether it ignores the problem's own constraints

    @property
    def objective_count(self) -> int:
        return len(self.anchor)

    @property
    def origin_in_view(self) -> Array:
        return jnp.append(self.origin, 0)

    def normalised(self, values: Array) -> Array:
        """z (M,), at a point with the model's values (rows,)."""
        return (values[: self.objective_count] - self.anchor) / self.scale

    def rounding(self, values: Array) -> Array:
        """(M,): the rounding error of that z."""
        return np.finfo(values.dtype).eps * abs(values[: self.objective_count]) / self.scale


def view_of(run: Run, aim: Aim) -> Run:
    """The run as SQP is to see it. Discrete variables are fixed by bounds that meet."""
    lower = jnp.where(run.box.discrete, aim.origin, run.box.lower)
    upper = jnp.where(run.box.discrete, aim.origin, run.box.upper)
    space = Real(jnp.append(lower, LEAST_T), jnp.append(upper, MOST_T))
    inequalities = flatten(np.zeros(aim.objective_count + run.constraints.inequality.size))[0]
    ledger = run.ledger._replace(
        point=aim.origin_in_view,
        values=jnp.append(0, run.ledger.values),
        best=Score(*jnp.full(2, jnp.inf, float)),  # the run's best is of another objective
        constraints=run.constraints._replace(inequality=inequalities),
    )
    box = Zoomed(Box(space), jnp.append(aim.lengths, LENGTH_OF_T))
    return run._replace(box=box, ledger=ledger)


def values_in_view(aim: Aim, t: Array, z: Array, values: Array) -> Array:
    """The view's values at a point, from its t, its z (M,) and the model's values (rows,)."""
    objective = t + TILT * z.sum()
    constraints = jnp.where(aim.unconstrained, 0, values[len(z) :])
    return jnp.concatenate([objective[None], z - t, constraints])


def jacobian_in_view(aim: Aim, jacobian: Array) -> Array:
    """The view's Jacobian (rows + 1, D + 1), from the model's (rows, D)."""
    count = aim.objective_count
    of_z = jacobian[:count] / aim.scale[:, None]
    of_objective = TILT * of_z.sum(axis=0, keepdims=True)
    of_constraints = jnp.where(aim.unconstrained, 0, jacobian[count:])
    by_x = jnp.concatenate([of_objective, of_z, of_constraints])
    by_t = np.array([1] + [-1] * count + [0] * len(of_constraints), jacobian.dtype)
    return jnp.concatenate([by_x, by_t[:, None]], axis=1)


def score_in_view(run: Run, aim: Aim, z: Array, values: Array) -> Score:
    """How good a point with this z and the model's values is, with its best t = max z."""
    objective = z.max() + TILT * z.sum()
    objective = jnp.where(jnp.isfinite(objective), objective, jnp.nan)
    violation = largest_violation(run.constraints.excess(values))
    return score(objective, jnp.where(aim.unconstrained, 0, violation))


def scores_in_view(run: Run, aim: Aim, values: Array) -> Score:
    """The same for several points, from their values (rows, P)."""
    return jax.vmap(lambda own: score_in_view(run, aim, aim.normalised(own), own), 1)(values)
