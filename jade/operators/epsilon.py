"""The level ε, below which a violation counts as none (Takahama and Sakai, 2006).

In a quick population, ε falls as fast as the members follow it. That can catch them in one of many
separate feasible regions before the objective has had its say. So a patient population has a floor
under ε, which follows the budget, as ε does in the winners of the CEC competitions:

    floor = ε₀ · 10^(−DECADES · t²)  while t < 1,  and then 0,

where ε₀ is the population's first level, and t the share of the floor's evaluations that are spent.
The formula, and the rule for which populations are patient, are Jade's own.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.parts import Run

WILD = 1e3  # a violation counts as at most this in the first level
FALL = 0.95  # of ε in a generation, if most members are within it
ROUNDINGS = 50  # a level below so many rounding errors is 0

DECADES = 5  # by which a floor falls before it ends
FLOORED_SHARE = 0.85  # of a patient population's evaluations. In the rest it becomes feasible
QUICK_SHARE = 0.25  # of the budget, in which all populations are quick

# The generations per variable that a patient population needs, and the most that it plans for.
FEWEST_GENERATIONS = 40
MOST_GENERATIONS = 100


def first_level(violation: Array) -> Array:
    """ε for a new population: its mean violation, wild values aside."""
    usable = violation < np.finfo(violation.dtype).max
    return jnp.where(usable, jnp.minimum(violation, WILD), 0).sum() / jnp.maximum(usable.sum(), 1)


def next_level(level: Array, violation: Array, floor: Array) -> Array:
    """ε falls if most members are within it. It is never above the violation of them all."""
    followed = 2 * jnp.sum(violation <= level) > len(violation)
    level = jnp.maximum(jnp.where(followed, FALL * level, level), floor)
    level = jnp.minimum(level, violation.max())
    return jnp.where(level < ROUNDINGS * np.finfo(level.dtype).eps, 0, level)


class Floor(NamedTuple):
    """The floor under a population's ε. All fields are scalars, and 0 in a quick population."""

    height: Array  # ε₀
    began: Array  # `nfev` when the population was drawn
    length: Array  # the evaluations for which it lasts

    @staticmethod
    def none() -> "Floor":
        zero = jnp.zeros(())
        return Floor(height=zero, began=zero, length=zero)

    @staticmethod
    def under(run: Run, level: Array, members: int) -> "Floor":
        """For a patient population that begins now, at this `level`."""
        planned = jnp.minimum(_left(run), float(MOST_GENERATIONS * run.box.dimension * members))
        return Floor(height=level, began=run.nfev.astype(float), length=FLOORED_SHARE * planned)

    @property
    def is_patient(self) -> Array:
        return self.length > 0

    def at(self, run: Run) -> Array:
        spent = run.nfev.astype(float) - self.began
        fallen = jnp.exp(-DECADES * np.log(10).item() * (spent / jnp.maximum(self.length, 1)) ** 2)
        return jnp.where(spent < self.length, self.height * fallen, 0)

    def next_is_patient(self, run: Run, members: int) -> Array:
        """Late in a run, the two kinds take turns for as long as the budget allows."""
        is_late = run.nfev.astype(float) >= QUICK_SHARE * run.max_evaluations.astype(float)
        has_time = _left(run) >= float(FEWEST_GENERATIONS * run.box.dimension * members)
        return ~self.is_patient & is_late & has_time


def _left(run: Run) -> Array:
    return (run.max_evaluations - run.nfev).astype(float)
