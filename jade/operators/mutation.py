"""Mutation: from parents to moves."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.core.box import Box
from jade.support.streams import Dice, Stream
from jade.support.xla import UNROLLED, WIDE, gather, materialise, over_rows


def offsets(box: Box, members: Array, donors: Array, parents: Array) -> Array:
    """The moves (D, K, N) that would take each member to its parents, indices (K, N) of donors."""
    if len(members) > WIDE:
        return in_widths(box, jnp.moveaxis(gather(donors.T, parents), -1, 0) - members[:, None])
    gathered = jax.vmap(gather, (0, None))(donors, parents)
    return materialise(in_widths(box, gathered - members[:, None]))


def in_widths(box: Box, differences: Array) -> Array:
    """Express differences of points, with variables on the first axis, as moves."""
    per_width = jnp.expand_dims(box.per_width, range(1, differences.ndim))
    return (differences * per_width).astype(jnp.float32)


def donors(stream: Stream, members: Array, archive: Array) -> Array:
    """Half the members stand aside for the point that they last replaced."""
    aside = materialise(stream.below(2, (1, members.shape[1])))
    return materialise(jnp.where(aside, archive, members))


def anywhere_if(fresh: Array, box: Box, members: Array, moves: Array, draws: Dice) -> Array:
    """With `fresh`, moves to uniform points of the box take the place of `moves`."""
    anywhere = draws.fractions + in_widths(box, box.lower[:, None] - members)[:, None]
    return materialise(jnp.where(fresh, anywhere, moves))


def lengths(moves: Array) -> Array:
    return jnp.sqrt(over_rows(lax.add, np.float32(0), moves**2))


def guided(guide: Array, first: Array, second: Array, scale: Array) -> Array:
    """Equation 9 with a good member as its guide: v = x + F (x_guide − x) + F (x_1 − x_2).

    Takes three parents (D, 1, N) and F (N,).
    """
    return scale[None, None] * (guide + first - second)


class Weights(NamedTuple):
    """w = terms · factor. Kept apart, the factor is applied once, to a whole weighted sum."""

    terms: Array  # (K, trials, N)
    factor: Array  # (trials, N)


def unit_sum(normals: Array) -> Weights:
    """Equation 13: weights w = ξ / Σξ along the first axis. They are unbounded."""
    total = over_rows(lax.add, np.zeros((), normals.dtype), normals.reshape(len(normals), -1))
    return Weights(normals, materialise(1 / total).reshape(normals.shape[1:]))


def multi_parent(base: Array, parents: Array, weights: Weights) -> Array:
    """Equation 12: v = base + Σ_k w_k (x_k − x_{k+1}), the last parent followed by the first.

    Takes base (D, N) and parents (D, K, N); returns (D, trials, N).
    """
    count = len(weights.terms)
    if count > UNROLLED:
        differences = parents - jnp.roll(parents, -1, axis=1)
        total = jnp.einsum("ktn,dkn->dtn", weights.terms, differences, precision="highest")
    else:
        steps = [parents[:, k] - parents[:, (k + 1) % count] for k in range(count)]
        terms = (weights.terms[k][None] * steps[k][:, None] for k in range(count))
        total = functools.reduce(jnp.add, terms)
    # Stored, since two short chains of operations keep a CPU busier than one long one.
    return materialise(base[:, None] + total * weights.factor[None])
