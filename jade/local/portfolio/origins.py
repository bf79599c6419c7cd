"""Points from which a local solve may find another optimum than the best.

The first solves are a multistart. Most later ones begin at a perturbation of the best point, as in
iterated local search and in monotonic basin hopping (Leary, 2000). The mixture is Jade's own.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.parts import Run
from jade.core.scores import Score, best_of
from jade.operators.population import Population

MULTISTART_SOLVES = 5  # so many come before the first perturbation
UNIFORM = 0.2  # the share of far points that are uniform in the box, and not members

# An origin owes nothing to the best point if it is further than this, as a root mean square over
# the variables, in widths of the box. A uniform point is about 0.4 away.
FAR = 0.15

# Shares of the later origins.
NEAR = 0.75  # those that perturb the best point
REDRAWN = 0.25  # those that do so by drawing some variables anew. The rest of `NEAR` nudge all

# The chance that a variable is drawn anew is at most this share, or this number over D if larger.
MOST_REDRAWN_SHARE = 0.3
MOST_REDRAWN_OF_FEW = 3

# The radius of a nudge is log-uniform between these, in widths of the box.
LEAST_NUDGE = 0.01
LARGEST_NUDGE = 0.2

NEXT_DOOR = 0.8  # the share of origins that step the discrete variables, where origins must
JOINERS_PER_PASS = 0.4  # by so many, each pass raises the mean number of others that step too
MOST_JOINERS = 1.4
STEP_TAIL = 0.9  # such a step has length ⌊u^−0.9⌋ for a uniform u: mostly 1, and at times long

# Labels of random streams. Those of each solve lie a period below those of the last.
_ELSEWHERE = -1
_NEXT_DOOR = -2
_LABEL_PERIOD = 8


def best_given(population: Population[Any], count: int) -> Array:
    """The best point of `x0`, whose points are the last `count` members of a first population."""
    scores = Score._make(part[-count:] for part in population.scores)
    return population.members[:, -count:][:, best_of(scores)]


def elsewhere(run: Run, members: Array, solves: Array) -> Array:
    """A member or any point. Later also the best, nudged or with a few variables drawn anew."""
    box = run.box
    best = run.ledger.point
    dimension, size = members.shape
    draws = _draws(run, _ELSEWHERE, solves, (2 * dimension + 5,)).astype(members.dtype)
    unit, chances, scalars = jnp.split(draws, [dimension, 2 * dimension])
    which_member, which_far, which_kind, strength, which_variable = scalars

    member = members[:, (which_member * size).astype(jnp.int32)]
    is_uniform = (run.generation == 0) | (which_far < UNIFORM)
    far = jnp.where(is_uniform, box.from_unit(unit), member)
    redrawn = jnp.where(_crossover_mask(chances, strength, which_variable), far, best)
    nudged = _nudged(box, best, strength, unit - chances)
    near = jnp.where((which_kind < REDRAWN) | box.discrete, redrawn, nudged)
    is_near = (which_kind < NEAR) & (solves > MULTISTART_SOLVES - 1)
    return box.clip(jnp.where(is_near, near, far))


def uniform_draws(run: Run, solves: Array) -> Array:
    """A point (D,) of the unit box: the one that `elsewhere` may take."""
    dimension = run.box.dimension
    unit = _draws(run, _ELSEWHERE, solves, (2 * dimension + 5,))[:dimension]
    return unit.astype(run.ledger.point.dtype)


def is_far_from_the_best(run: Run, origin: Array) -> Array:
    return jnp.mean(distances_from_the_best(run, origin) ** 2) > FAR**2


def distances_from_the_best(run: Run, point: Array) -> Array:
    """In widths of the box, (D,). A discrete variable's coordinate counts only by its value."""
    box = run.box
    distances = abs(box.to_unit(point) - box.to_unit(run.ledger.point))
    if not box.discrete.any():
        return distances
    steps = abs(box.positions(point) - box.positions(run.ledger.point))
    return jnp.where(box.discrete, steps * box.per_width, distances)


def mostly_next_door(run: Run, otherwise: Array, solves: Array) -> Array:
    """The best point, with each discrete variable in turn a step down and then a step up.

    Others join it at random. From pass to pass they do so more often, and after the first pass by
    longer steps.
    """
    box = run.box
    count = int(box.discrete.sum())
    draws = _draws(run, _NEXT_DOOR, solves, (3, box.dimension + 1))
    chance, _, _ = draws[:, 0]
    joins, directions, lengths = draws[:, 1:]

    passes, turn = jnp.divmod(solves, 2 * count)
    has_turn = np.cumsum(box.discrete) - 1 == turn // 2
    joining = joins * count < jnp.minimum(JOINERS_PER_PASS * (1 + passes), MOST_JOINERS)
    sizes = jnp.where(has_turn | (passes == 0), 1, jnp.floor(lengths**-STEP_TAIL))
    upwards = jnp.where(has_turn, turn % 2 == 1, directions < 0.5)
    steps = jnp.where(upwards, sizes, -sizes)
    steps = jnp.where(box.discrete & (has_turn | joining), steps, 0).astype(otherwise.dtype)
    return jnp.where(chance < NEXT_DOOR, box.clip(run.ledger.point + steps), otherwise)


def _draws(run: Run, label: int, solves: Array, shape: tuple[int, ...]) -> Array:
    return run.stream.fork(label - _LABEL_PERIOD * solves).stored_uniform(shape)


def _crossover_mask(chances: Array, strength: Array, which_variable: Array) -> Array:
    """As in binomial crossover: each variable by chance, and one for certain."""
    dimension = len(chances)
    rate = strength * max(MOST_REDRAWN_SHARE, MOST_REDRAWN_OF_FEW / dimension)
    certain = np.arange(dimension) == (which_variable * dimension).astype(jnp.int32)
    return (chances < rate) | certain


def _nudged(box: Box, point: Array, strength: Array, direction: Array) -> Array:
    """`direction` (D,) is triangular on (−1, 1), so a variable moves by up to twice the radius."""
    radius = LEAST_NUDGE * (LARGEST_NUDGE / LEAST_NUDGE) ** strength
    return box.from_unit(box.to_unit(point) + 2 * radius * direction)
