"""Crossover: which variables of a mutant a trial takes."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jade.support.streams import Dice
from jade.support.xla import materialise


def binomial(moves: Array, rate: ArrayLike, draws: Dice, forced: Array) -> Array:
    """Equation 3: move the variables whose draw is below `rate`, and the `forced` one."""
    variable = lax.broadcasted_iota(jnp.int32, moves.shape, 0)
    return jnp.where(draws.below(rate) | (variable == forced[None]), moves, 0)


def exponential(moves: Array, rate: ArrayLike, draws: Dice, forced: Array) -> Array:
    """Move a run of neighbouring variables from the `forced` one, while draws are below `rate`."""
    variable = lax.broadcasted_iota(jnp.int32, moves.shape, 0)
    length = jnp.where(draws.below(rate) | (variable == 0), len(moves), variable).min(axis=0)
    return jnp.where((variable - forced[None]) % len(moves) < length[None], moves, 0)


def decaying_rate(initial: ArrayLike, decay: ArrayLike, power: ArrayLike, progress: Array) -> Array:
    """Equation 14: CR = CR₀·exp(−a (t/T)^b)."""
    rate = jnp.exp(-jnp.asarray(decay) * progress**power) * initial
    return materialise(rate.astype(jnp.float32))
