"""The trials of a population that has shrunk, on their way to the model and back.

Arrays keep their shapes, and the members that are left have the first `size` of the N columns.
Their K·size trials go to the front of a request, whose other places repeat the last of them.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jade.core.scores import Score
from jade.operators.population import Population


def to_the_front(trials: Array, size: Array) -> Array:
    """The points of a request, from the trials. Both are (D, K, N)."""
    dimension, each, members = trials.shape
    if each == 1:
        return jnp.where(is_left(members, size)[None, None], trials, trials[..., size - 1, None])
    places = jnp.minimum(jnp.arange(each * members), each * size - 1)
    return trials[:, places // size, places % size].reshape(dimension, each, members)


def by_member(points: Array, values: Array, size: Array) -> tuple[Array, Array]:
    """Undo that for points (D, K, N) and values (rows, K·N). A member that is gone gets NaN."""
    dimension, each, members = points.shape
    if each > 1:
        places = (jnp.arange(each)[:, None] * size + jnp.arange(members)[None]).ravel()
        points = points.reshape(dimension, -1)[:, places].reshape(points.shape)
        values = values[:, places]
    return points, jnp.where(jnp.tile(is_left(members, size), each)[None], values, jnp.nan)


def with_a_whole_size(population: Population[Any]) -> Population[Any]:
    """A solver may give any one number as the size."""
    if population.size is None:
        return population
    size = jnp.asarray(population.size)
    if size.ndim:
        raise ValueError(f"a population's size must be one number, not of shape {size.shape}")
    return population.replace(size=jnp.round(size).astype(jnp.int32))


def with_the_gone_last(population: Population[Any]) -> Population[Any]:
    """Keep the size between 1 and N, and give the members beyond it the worst scores."""
    if population.size is None:
        return population
    members = population.members.shape[1]
    size = jnp.clip(population.size, 1, members)
    left = is_left(members, size)
    scores = Score._make(jnp.where(left, part, jnp.inf) for part in population.scores)
    return population.replace(scores=scores, size=size)


def is_left(members: int, size: Array) -> Array:
    return jnp.arange(members, dtype=jnp.int32) < size
