"""New points from old ones, by several moves. Each suits a kind of problem, and none suits all.

From a base x, its neighbour on the front, and any two parents a and b:

    line recombination    x + u (neighbour - x)
    differential          x + F (a - b) in some variables: DE/rand/1/bin (Storn and Price, 1997)
    uniform crossover     half the variables from a or the neighbour; one moves by u (a - b) too
    graft                 some variables take their proven values; see `credit.py`
    mutation              one variable is drawn afresh, or takes a step of random scale

With discrete variables there are two more. Each changes a pair of them, since at a limit on their
sum a change of one is either infeasible or worse:

    relinking             one rises and another falls to its value in a or the neighbour
    swap                  two that differ exchange their values

The factors and the crossover rates are drawn anew for each trial. Their ranges, the graft and the
mix of moves are Jade's own heuristics.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.support.streams import Stream
from jade.tradeoffs.credit import OperatorCredit

MOVES = 5
PAIRED_MOVES = 2  # more, if there are two discrete variables
LINE_RANGE = (-0.3, 1.3)  # of u in line recombination, which may overshoot either parent
SCALE_FACTOR_RANGE = (0.2, 0.9)  # of F
GRAFT_RATE = 2  # in crossover rates, so that half the grafts copy every proven value
RESET_PROBABILITY = 0.7  # that a mutation draws its variable afresh
RESET_RANGE = (-0.1, 1.1)  # in widths from the lower bound, so that some are repaired onto a bound
SMALLEST_STEP_SCALE = 0.01  # in widths; the scale of a step is log-uniform from this to 1

# The labels of random streams.
PER_TRIAL = 0
PER_VARIABLE = 1


class Mates(NamedTuple):
    """The parents of each trial, all (D, trials)."""

    base: Array  # x
    neighbour: Array  # a point near x on the front
    first: Array  # a
    second: Array  # b


class TrialDraws(NamedTuple):
    """Uniform draws, (1, trials) unless noted. A trial has one move, so the moves share them."""

    move: Array  # chooses the move
    length: Array  # sets u, F, or the length of a step
    rate: Array  # the crossover rate
    variant: Array  # chooses between the two forms of a crossover, or of a mutation
    step_scale: Array  # sets the scale of a mutation's step
    reset: Array  # sets the value that a mutation draws afresh
    coins: Array  # (D, trials): a variable crosses over if its coin is below the rate
    singled_out: Array  # (D, trials): true for the one variable that is sure to take part

    @staticmethod
    def of(stream: Stream, dimension: int, trials: int) -> "TrialDraws":
        per_trial = stream.fork(PER_TRIAL).uniform((7, 1, trials))
        move, length, rate, variable, variant, step_scale, reset = per_trial
        return TrialDraws(
            move=move,
            length=length,
            rate=rate,
            variant=variant,
            step_scale=step_scale,
            reset=reset,
            coins=stream.fork(PER_VARIABLE).uniform((dimension, trials)),
            singled_out=np.arange(dimension)[:, None] == (variable * dimension).astype(jnp.int32),
        )


def count_moves(box: Box) -> int:
    return MOVES + PAIRED_MOVES * _has_pairs(box)


def vary(box: Box, stream: Stream, credit: OperatorCredit, mates: Mates) -> tuple[Array, Array]:
    """Return a trial for each base, and the number of the move that was chosen for it.

    Mutation is the last move. It also stands in for a move that would leave its base unchanged.
    """
    draws = TrialDraws.of(stream, *mates.base.shape)
    recombined = [
        _line_recombination(mates, draws),
        _differential(mates, draws),
        _uniform_crossover(mates, draws),
        _graft(mates.base, credit.proven, draws),
    ]
    if _has_pairs(box):
        recombined += [_relinking(box, mates, draws), _swap(box, mates.base, draws)]
    mutated = _mutation(box, mates.base, draws)
    moves = credit.choose_moves(draws.move)
    trials = jnp.select([moves[None] == k for k in range(len(recombined))], recombined, mutated)
    unchanged = (_rounded(box, trials) == _rounded(box, mates.base)).all(axis=0, keepdims=True)
    return jnp.where(unchanged, mutated, trials), moves


def _has_pairs(box: Box) -> bool:
    return bool(box.discrete.sum() >= 2)


def _line_recombination(mates: Mates, draws: TrialDraws) -> Array:
    return mates.base + _within(LINE_RANGE, draws.length) * (mates.neighbour - mates.base)


def _differential(mates: Mates, draws: TrialDraws) -> Array:
    mutant = mates.base + _within(SCALE_FACTOR_RANGE, draws.length) * (mates.first - mates.second)
    return jnp.where(draws.singled_out | (draws.coins < draws.rate), mutant, mates.base)


def _uniform_crossover(mates: Mates, draws: TrialDraws) -> Array:
    """The nudge, with u in (-½, ½), brings in a value that neither parent has."""
    donor = jnp.where(draws.variant < 0.5, mates.first, mates.neighbour)
    crossed = jnp.where(draws.singled_out | (draws.coins < 0.5), donor, mates.base)
    nudge = (draws.length - 0.5) * (mates.first - mates.second)
    return crossed + jnp.where(draws.singled_out, nudge, 0)


def _graft(base: Array, proven: Array, draws: TrialDraws) -> Array:
    copied = (draws.coins < GRAFT_RATE * draws.rate) & ~jnp.isnan(proven)[:, None]
    return jnp.where(copied, proven[:, None], base)


def _relinking(box: Box, mates: Mates, draws: TrialDraws) -> Array:
    """A step of path relinking (Glover, 1997), along which a count of items stays the same."""
    guide = jnp.where(draws.variant < 0.5, mates.first, mates.neighbour)
    way = jnp.where(box.discrete[:, None], _rounded(box, guide) - _rounded(box, mates.base), 0)
    pair = _one_of(way > 0, draws.coins) | _one_of(way < 0, draws.coins)
    return jnp.where(pair, guide, mates.base)


def _swap(box: Box, base: Array, draws: TrialDraws) -> Array:
    discrete = box.discrete[:, None]
    rounded = _rounded(box, base)
    one = _one_of(discrete, draws.coins)
    of_one = jnp.where(one, rounded, 0).sum(axis=0, keepdims=True)
    other = _one_of(discrete & (rounded != of_one), draws.coins)
    of_other = jnp.where(other, rounded, 0).sum(axis=0, keepdims=True)
    swapped = jnp.where(one, of_other, jnp.where(other, of_one, rounded))
    return jnp.where(one | other, box.at_positions(swapped.T).T, base)


def _one_of(allowed: Array | np.ndarray, coins: Array) -> Array:
    """In each trial, the allowed variable with the highest coin; none if none is allowed."""
    coins = jnp.where(allowed, coins, -1)
    return allowed & (coins == coins.max(axis=0, keepdims=True))


def _rounded(box: Box, points: Array) -> Array:
    """The points with the position of each discrete variable in place of its coordinate."""
    if not box.discrete.any():
        return points
    return jnp.where(box.discrete[:, None], box.positions(points.T).T, points)


def _mutation(box: Box, base: Array, draws: TrialDraws) -> Array:
    """A discrete variable always takes another value."""
    width = box.width[:, None]
    step = _within((-1, 1), draws.length) * SMALLEST_STEP_SCALE**draws.step_scale * width
    step += jnp.where(box.discrete[:, None], jnp.sign(step), 0)
    afresh = box.lower[:, None] + _within(RESET_RANGE, draws.reset) * width
    mutant = jnp.where(draws.variant < RESET_PROBABILITY, afresh, base + step)
    if box.discrete.any():
        stays = box.discrete[:, None] & (_rounded(box, mutant) == _rounded(box, base))
        mutant = jnp.where(stays, _next_values(box, base, upwards=step > 0), mutant)
    return jnp.where(draws.singled_out, mutant, base)


def _next_values(box: Box, points: Array, upwards: Array) -> Array:
    """The coordinates of each discrete variable's next value. At an end, it turns back."""
    here = _rounded(box, points)
    rises = (here == 0) | (upwards & (here + 1 < box.width[:, None]))
    return box.at_positions(jnp.where(rises, here + 1, here - 1).T).T


def _within(interval: tuple[float, float], draw: Array) -> Array:
    low, high = interval
    return (high - low) * draw + low
