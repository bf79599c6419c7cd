"""Points from which a local solve may find another optimum than the best."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.parts import Run

NEAR, REDRAWN = 0.75, 0.25  # of all origins: those near the best, and those not by a nudge
NUDGES = 0.01, 0.2  # the least and the largest, in widths of the box


def elsewhere(run: Run, members: Array, solves: Array) -> Array:
    """A member or any point. Later also the best, nudged or with a few variables drawn anew."""
    box, best, (dimension, size) = run.box, run.ledger.point, members.shape
    draws = run.stream.fork(-1 - 8 * solves).stored_uniform((2 * dimension + 5,))
    unit, chances, rest = jnp.split(draws.astype(members.dtype), [dimension, 2 * dimension])
    which, fresh, kind, rate, surely = rest
    member = members[:, (which * size).astype(jnp.int32)]
    member = jnp.where((run.generation == 0) | (fresh < 0.2), box.from_unit(unit), member)
    redrawn = chances < rate * max(0.3, 3 / dimension)
    redrawn |= np.arange(dimension) == (surely * dimension).astype(jnp.int32)
    radius = NUDGES[0] * (NUDGES[1] / NUDGES[0]) ** rate
    nudged = box.from_unit(box.to_unit(best) + 2 * radius * (unit - chances))
    near = jnp.where((kind < REDRAWN) | box.discrete, jnp.where(redrawn, member, best), nudged)
    return box.clip(jnp.where((kind < NEAR) & (solves > 4), near, member))


def mostly_next_door(run: Run, otherwise: Array, solves: Array) -> Array:
    """The best point, with each discrete variable in turn a step down or up.

    After the first round others join it ever more often, and by longer steps.
    """
    box, count = run.box, int(run.box.discrete.sum())
    draws = run.stream.fork(-2 - 8 * solves).stored_uniform((3, box.dimension + 1))
    (chance, _, _), (joins, ways, lengths) = draws[:, 0], draws[:, 1:]
    rounds, turn = jnp.divmod(solves, 2 * count)
    due = np.cumsum(box.discrete) - 1 == turn // 2
    joining = joins * count < jnp.minimum(0.4 * (1 + rounds), 1.4)
    sizes = jnp.where(due | (rounds == 0), 1, jnp.floor(lengths**-0.9))
    steps = jnp.where(jnp.where(due, turn % 2 == 1, ways < 0.5), sizes, -sizes)
    steps = jnp.where(box.discrete & (due | joining), steps, 0).astype(otherwise.dtype)
    return jnp.where(chance < 0.8, box.clip(run.ledger.point + steps), otherwise)
