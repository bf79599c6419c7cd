"""Which single moves to make together, if their measured effects add up.

A short tabu search on that model, which weighs a constraint more each time that it is broken
(Morris, 1993). It crosses the infeasible side, and so finds swaps that keep a sum.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.core.box import clamp
from jade.core.scores import Score, beats, best_of
from jade.support.streams import Stream
from jade.support.xla import gather

MOST_STEPS = 100


class Moves(NamedTuple):
    """P moves of one variable each. The values are scaled, so that a typical effect is 1."""

    owner: np.ndarray  # (P,): which variable
    allowed: Array
    gain: Array  # (P,): the change of the objective
    effects: Array  # (P, rows): the changes of the constraints
    marks: Array  # (P,): the change of the assignment's hash


class Aim(NamedTuple):
    """What one search is after."""

    values: Array  # (rows,): the constraints, were no move made
    lower: Array
    upper: Array
    softness: Array  # (rows,): the price of breaking each; infinite for those that must hold
    most: Array  # moves


class _Walk(NamedTuple):
    held: Array  # (P,): the move that each one's variable has made, or P for none
    sums: Array  # of the gain, the count and the effects of the moves that are made
    mark: Array
    weights: Array
    rests: Array  # (P,): until which step a move may not be touched
    best: Array  # like `held`
    violation: Array
    cost: Array


def search(
    moves: Moves, aim: Aim, taken: Array, mark: Array, tried: Array, stream: Stream
) -> Array:
    """From the moves `taken`, return the best set that is not marked as `tried`."""
    dtype, hard, size = moves.gain.dtype, jnp.isinf(aim.softness), len(taken)
    count, owner, index = int(moves.owner.max()) + 1, jnp.asarray(moves.owner), jnp.arange(size)
    table = jnp.column_stack([moves.gain, jnp.ones_like(moves.gain), moves.effects])
    table, marks = jnp.pad(table, ((0, 1), (0, 0))), jnp.pad(moves.marks, (0, 1))
    prices = jnp.stack([jnp.where(hard, 0, aim.softness), hard.astype(dtype)])

    def step(walk: _Walk, luck: tuple[Array, Array, Array]) -> tuple[_Walk, None]:
        # Taking a move replaces any other of its variable, and taking it again undoes it.
        (turn, ripples, rest), undone = luck, walk.held == index
        change = jnp.where(undone[:, None], 0, table[:-1]) - gather(table, walk.held)
        after = walk.sums[None] + change
        rows = aim.values[None] + after[:, 2:]
        broken = abs(rows - clamp(rows, aim.lower[None], aim.upper[None]))
        broken = jnp.where(broken > 100 * np.finfo(dtype).eps ** 0.75, broken, 0)
        weights = jnp.concatenate([prices, prices[1:] * walk.weights[None]])
        soft, violation, weighted = jnp.matmul(weights, broken.T, precision="highest")
        cost, possible = after[:, 0] + soft, moves.allowed & (after[:, 1] <= aim.most)
        reached = walk.mark + jnp.where(undone, 0, moves.marks) - gather(marks, walk.held)

        def making(move: Array) -> Array:
            return jnp.where(owner == owner[move], jnp.where(undone[move], size, move), walk.held)

        new = jnp.where(possible & ~gather(tried, place(reached, tried)), violation, jnp.inf)
        finest = best_of(Score(new, cost))
        record = beats(Score(new[finest], cost[finest]), Score(walk.violation, walk.cost))
        record &= jnp.isfinite(new[finest])

        guide = cost + weighted + 0.004 * ripples + jnp.where(walk.rests > turn, 1e6, 0)
        move = jnp.argmin(jnp.where(possible, guide, jnp.inf))
        growth = jnp.where(violation[move] > 0, jnp.where(broken[move] > 0, 1.3, 0.97), 0.7)
        return _Walk(
            making(move),
            after[move],
            reached[move],
            walk.weights * growth.astype(dtype),
            jnp.where(owner == owner[move], turn + 2 + rest, walk.rests),
            jnp.where(record, making(finest), walk.best),
            jnp.where(record, new[finest], walk.violation),
            jnp.where(record, cost[finest], walk.cost),
        ), None

    held = jnp.where((owner[:, None] == owner[None]) & taken[None], index[None], size).min(axis=1)
    sums = jnp.where(taken[:, None], table[:-1], 0).sum(axis=0)
    mark += jnp.where(taken, moves.marks, 0).sum(dtype=jnp.uint32)
    worst, rests = jnp.asarray(jnp.inf, dtype), jnp.zeros(size, jnp.int32)
    first = _Walk(held, sums, mark, jnp.ones_like(aim.values), rests, held, worst, worst)
    steps = min(10 + 3 * count, MOST_STEPS) if len(aim.values) else min(count, 8)
    ripples = stream.fork(0).uniform((steps, size)).astype(dtype)
    luck = (
        jnp.arange(steps, dtype=jnp.int32),
        ripples,
        stream.fork(1).below(min(count, 4), (steps,)),
    )
    return lax.scan(step, first, luck)[0].best == index


def place(marks: Array, tried: Array) -> Array:
    """Where a hash lies in a table whose size is a power of two."""
    mixed = (marks ^ (marks >> 15)) * np.uint32(0x9E3779B1)
    return (mixed >> (33 - len(tried).bit_length())).astype(jnp.int32)
