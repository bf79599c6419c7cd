"""Points with their values, and what those values mean when there are several objectives.

The rows of the values are the M objectives, then the inequalities, then the equalities.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.constraints import Constraints
from jade.support.trees import choose
from jade.support.xla import materialise
from jade.tradeoffs import ranking


class Group(NamedTuple):
    points: Array  # (D, N)
    values: Array  # (rows, N): NaN in an empty place

    @property
    def size(self) -> int:
        return self.points.shape[1]

    def join(self, other: "Group") -> "Group":
        return Group(
            points=jnp.concatenate([self.points, other.points], axis=1),
            values=jnp.concatenate([self.values, other.values], axis=1),
        )

    def at(self, index: Array) -> "Group":
        return Group(points=self.points[:, index], values=self.values[:, index])

    def put(self, place: Array, point: Array, values: Array, wanted: Array) -> "Group":
        """The group with this point in `place`, if that is `wanted`. Places wrap around."""
        here = (np.arange(self.size) == place % self.size)[None] & wanted
        return choose(here, Group(points=point[:, None], values=values[:, None]), self)


def constrained(constraints: Constraints) -> bool:
    """Whether any row of the values is not an objective."""
    return constraints.count > constraints.further


def objectives(constraints: Constraints, values: Array) -> Array:
    return values[: constraints.further + 1]


def violation(constraints: Constraints, values: Array, units: Array) -> Array:
    """Σ max(excess, 0) / unit over the constraints, for values (rows, P).

    It is 0 exactly when a point is feasible, and infinite exactly when its evaluation failed.
    """
    excess = constraints.excess(values)
    total = (jnp.maximum(excess, 0) / units[1:, None]).sum(axis=0)
    limits = np.finfo(values.dtype)
    total = jnp.where((excess > 0).any(axis=0), jnp.clip(total, limits.tiny, limits.max), total)
    usable = jnp.isfinite(objectives(constraints, values)).all(axis=0) & ~jnp.isnan(total)
    return jnp.where(usable, total, jnp.inf)


def typical_sizes(constraints: Constraints, values: Array) -> Array:
    """A unit for each row: the median distance of an objective from its median, or of a constraint
    from 0. Distances of 0 are left out, and a row that has no others gets the unit 1.

    A greatest value that is repeated is left out too, as it is likely the mark of a failure.
    """
    values = jnp.where(jnp.isfinite(values), values, jnp.nan)
    greatest = values == jnp.nanmax(values, axis=1, keepdims=True)
    values = jnp.where(greatest & (greatest.sum(axis=1, keepdims=True) > 1), jnp.nan, values)
    is_objective = (np.arange(len(values)) <= constraints.further)[:, None]
    centre = jnp.where(is_objective, jnp.nanmedian(values, axis=1, keepdims=True), 0)
    sizes = jnp.nanmedian(jnp.where(values != centre, abs(values - centre), jnp.nan), axis=1)
    return jnp.where(sizes > 0, sizes, 1)


def rank(constraints: Constraints, group: Group, units: Array) -> ranking.Ranked:
    """Rank a group by its violation, and then by dominance."""
    fun = objectives(constraints, group.values)
    violations = violation(constraints, group.values, units)
    return ranking.ranked(*materialise((fun, violations)), objectives(constraints, units))


def rank_unconstrained(constraints: Constraints, group: Group, units: Array) -> ranking.Ranked:
    """Rank a group by dominance alone, as if every point with finite objectives were feasible."""
    fun = objectives(constraints, group.values)
    violations = jnp.where(jnp.isfinite(fun).all(axis=0), 0, jnp.inf)
    return ranking.ranked(*materialise((fun, violations)), objectives(constraints, units))
