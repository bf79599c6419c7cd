"""Repair: from moves to points of the box."""

import jax.numpy as jnp
from jax import Array

from jade.core.box import Box, clamp
from jade.operators.mutation import in_widths
from jade.support.streams import Dice
from jade.support.xla import materialise


def three_way(box: Box, members: Array, moves: Array, draws: Dice) -> Array:
    """Equation 15: a move past a bound goes halfway to it, onto it, or is reflected in it."""
    below = materialise(in_widths(box, box.lower[:, None] - members))[:, None]
    above = materialise(in_widths(box, box.upper[:, None] - members))[:, None]
    bound = clamp(moves, below, above)
    # "Onto it" overshoots, so that the last clip lands on the bound to the bit.
    onto_or_reflected = 2 * bound - jnp.where(draws.below(2 / 3), 0, moves)
    return jnp.where(
        bound == moves, moves, jnp.where(draws.below(1 / 3), bound / 2, onto_or_reflected)
    )


def halfway(box: Box, members: Array, moves: Array) -> Array:
    """The first of those three ways alone. It never piles a population up on a bound."""
    below = in_widths(box, box.lower[:, None] - members)[:, None]
    above = in_widths(box, box.upper[:, None] - members)[:, None]
    bound = clamp(moves, below, above)
    return jnp.where(bound == moves, moves, bound / 2)


def displace(box: Box, members: Array, moves: Array) -> Array:
    """Make the moves. A reflection may pass the far bound, so the points still need a clip."""
    moves = materialise(moves).astype(members.dtype)
    return members[:, None] + moves * box.width[:, None, None]


def into_box(box: Box, points: Array) -> Array:
    """The last step of every proposal. It also catches NaN."""
    return materialise(box.clip(points.astype(box.lower.dtype)))
