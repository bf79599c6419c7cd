"""A shrunken population in narrower arrays, so that a solver's own methods take less time.

Shapes are fixed, so the methods are compiled for each of a few widths. A generation uses the
narrowest that holds the members that are left. That depends on its own run alone.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jade.operators.population import Population
from jade.support.trees import choose, zeros
from jade.support.xla import updated_if

RATIO = 4  # of one width to the next
MOST_WIDTHS = 3
LEAST_WIDTH = 8  # a narrower array saves nothing


def trials_of(
    propose: Callable[[Population[Any]], tuple[Array, Any]], population: Population[Any]
) -> tuple[Array, list[Any]]:
    """The trials (D, K, N), and notes for each width. Those of a width not in use are zeros."""
    members = population.members.shape[1]
    padded = []
    notes = []
    for width, in_use in _widths(population):
        narrowly = jax.jit(partial(propose, _narrowed(population, width)))
        points, noted = _if_in_use(in_use, narrowly, zeros(narrowly))
        padded.append(jnp.pad(points, ((0, 0), (0, 0), (0, members - width))))
        notes.append(noted)
    return sum(padded[1:], padded[0]), notes


def selected(
    select: Callable[[Population[Any], Population[Any]], Population[Any]],
    population: Population[Any],
    trials: Population[list[Any]],
) -> Population[Any]:
    """The next population, with all N columns. `trials` has the notes of `trials_of`."""

    def narrowly(width: int, notes: Any) -> Population[Any]:
        after = select(_narrowed(population, width), _narrowed(trials, width).replace(memory=notes))
        members, scores = jax.tree.map(
            lambda new, old: jnp.concatenate([new, old[..., width:]], axis=-1),
            (after.members, after.scores),
            (population.members, population.scores),
        )
        return after.replace(members=members, scores=scores)

    after = population
    for (width, in_use), notes in zip(_widths(population), trials.memory, strict=True):
        after = _if_in_use(in_use, partial(narrowly, width, notes), after)
    return after


def _widths(population: Population[Any]) -> list[tuple[int, Array]]:
    """Each width, and whether it is the one in use."""
    assert population.size is not None
    members = population.members.shape[1]
    narrower = (math.ceil(members / RATIO**step) for step in range(1, MOST_WIDTHS))
    widths = [members, *(width for width in narrower if width >= LEAST_WIDTH)]
    return [
        (width, (following < population.size) & (population.size <= width))
        for width, following in zip(widths, [*widths[1:], 0], strict=True)
    ]


def _narrowed(population: Population[Any], width: int) -> Population[Any]:
    members, scores, values = jax.tree.map(
        lambda array: array[..., :width], (population.members, population.scores, population.values)
    )
    return population.replace(members=members, scores=scores, values=values)


def _if_in_use(in_use: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """Under `vmap`, a plain `cond` would do the work of every width in every generation."""
    computed = updated_if(_in_any_run(in_use), lambda _: compute(), otherwise)
    return choose(in_use, computed, otherwise)


@custom_vmap
def _in_any_run(condition: Array) -> Array:
    return condition


@_in_any_run.def_vmap
def _over_the_runs(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return _in_any_run(condition.any()), False
