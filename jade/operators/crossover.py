"""Crossover: which variables of a mutant a trial takes."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jade.operators.random import Dice


def binomial(moves: Array, rate: Array, draws: Dice, forced: Array) -> Array:
    """Equation 3: move the variables whose draw is below `rate`, and the `forced` one."""
    variable = lax.broadcasted_iota(jnp.int32, moves.shape, 0)
    return jnp.where(draws.below(rate) | (variable == forced[None]), moves, 0)


def decaying_rate(initial: ArrayLike, decay: ArrayLike, power: ArrayLike, progress: Array) -> Array:
    """Equation 14: CR = CR₀·exp(−a (t/T)^b)."""
    return jnp.exp(-jnp.asarray(decay) * progress**power) * initial
