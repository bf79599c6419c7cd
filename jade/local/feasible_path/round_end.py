"""After a round of steps: adapt the move limits, and measure again or end the solve.

As is usual in sequential linear programming, each variable has its own move limit, which shrinks
when the variable turns back and grows when it holds the variable back.
"""

import jax.numpy as jnp
from jax import Array

from jade.core.parts import Run
from jade.local.feasible_path import columns
from jade.local.feasible_path.path_state import IDLE, PathState

# Move limits.
SHRINKING = 0.6
GROWTH = 1.3
REACHED = 0.9  # of its limit, from which a move was held back by it
LARGEST_LIMIT = 0.5  # in widths of the box
HEADROOM = 2  # no limit is more than so many times the longest move that the round allowed

# A round stalls if it gains less than one of these.
LEAST_GAIN = 1e-6  # of the objective's change across the box
LEAST_GAIN_IF_MIXED = 1e-2  # the same, while discrete variables wait for their turn
LEAST_RESTORATION = 0.03  # of the violation
LEAST_CATCHING_UP = 0.03  # of the way to the run's best point
MOST_STALLS = 2  # in a row, which end the solve. While discrete variables wait, one does


def close(run: Run, now: PathState) -> PathState:
    move = now.centre.move_to(run.box, now.best.point)
    stalls = jnp.where(_has_stalled(run, now), now.stalls + 1, 0)
    learns = move.any() & ~now.attempt.elastic & ~now.borrowed
    now = now._replace(
        curvature=now.curvature._replace(learns=learns),
        move_limits=_next_move_limits(now, move),
        last_move=move,
        stalls=stalls,
    )
    most_stalls = 1 if run.box.discrete.any() else MOST_STALLS
    ends = jnp.where(now.borrowed, ~_leads(run, now), stalls >= most_stalls)
    measuring = columns.begin(run, now, columns.later_steps(now))
    return measuring.in_phase(jnp.where(ends, IDLE, measuring.phase))


def _next_move_limits(now: PathState, move: Array) -> Array:
    limits = now.move_limits
    factors = jnp.where(abs(move) > REACHED * limits, GROWTH, 1)
    factors = jnp.where(move * now.last_move < 0, SHRINKING, factors)
    longest = jnp.maximum(now.round.limits.max(), abs(move).max())
    ceiling = jnp.where(move.any(), jnp.minimum(HEADROOM * longest, LARGEST_LIMIT), LARGEST_LIMIT)
    return jnp.minimum(factors * limits, ceiling)


def _has_stalled(run: Run, now: PathState) -> Array:
    before = now.violation(run, now.centre.values)
    after = now.violation(run, now.best.values)
    gain = now.centre.values[0] - now.best.values[0]
    share = LEAST_GAIN_IF_MIXED if run.box.discrete.any() else LEAST_GAIN
    least = jnp.maximum(share * now.units[0], now.noise[0])
    least = jnp.maximum(least, LEAST_CATCHING_UP * run.ledger.behind(now.best.values[0]))
    return jnp.where(before > 0, after > (1 - LEAST_RESTORATION) * before, gain <= least)


def _leads(run: Run, now: PathState) -> Array:
    """Whether the solve has the run's best point. If not, a warm start earns no Jacobian."""
    return jnp.all(now.best.point == run.ledger.point)
