"""When the default solver does a local solve, and from where.

Answers go to the ledger and never into the population, which so keeps searching other basins.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.gradients.polish import can_polish, effort, polish
from jade.ledger import Ledger
from jade.models import Model
from jade.models.box import Box
from jade.operators.selection import Score, beats
from jade.solvers.base import State
from jade.trees import choose


class Account(NamedTuple):
    spent: Array  # evaluations
    polished: Score  # the best point from which a local solve has nothing to gain


def account() -> Account:
    worst = jnp.asarray(jnp.inf, float)
    return Account(jnp.zeros((), int), Score(worst, worst))


def solve_if_due(model: Model, state: State) -> State:
    if not can_polish(model, state.ledger.constraints.count):
        return state

    def solve(carry: tuple[Array, Ledger]) -> tuple[Array, Ledger]:
        due, ledger = carry
        return jnp.array(False), polish(model, ledger, _origin(model.box, state, from_best), due)

    due, from_best = _schedule(state, effort(model, state.ledger.constraints.count))
    # A loop of at most one turn: under vmap a `cond` would do the work in every generation.
    _, ledger = model.repeat(lambda carry: carry[0], solve, (due, state.ledger))
    return _settle(state, ledger, due & from_best)


def _turn(state: State) -> Array:
    return jnp.round(jnp.sqrt(2.0 * state.generation) - 0.5).astype(int)


@jax.jit
def _schedule(state: State, effort: Array) -> tuple[Array, Array]:
    """Return whether a solve is due, and whether from the best point.

    Turn n comes after generation n (n + 1) / 2: often at first, and in all runs at once, so that
    none waits for another. A run skips its turn while local solves have had half its evaluations,
    or less where their `effort` is high. Every other turn goes to the best point if that is new,
    and so do the last two.
    """
    ledger, account, members = state.ledger, state.memory.local, state.members.shape[1]
    turn = _turn(state)
    unpolished = beats(ledger.best, account.polished)
    closing = unpolished & ~ledger.affords((2 * turn + 4) * members)
    due = (turn * (turn + 1) // 2 == state.generation) & state.running
    due &= closing | (account.spent <= ledger.nfev // (2 * effort))
    return due, closing | unpolished & (turn % 2 == 1)


@jax.jit
def _origin(box: Box, state: State, from_best: Array) -> Array:
    """The best point, or any member, or the best with its discrete variables nudged."""
    stream = state.stream.fork(-state.generation)
    dimension, members = state.members.shape
    other: Any = state.members[:, stream.fork(0).below(members, ())]
    if count := int(box.discrete.sum()):
        # Turns go through the discrete variables in order, down and up. Now and then others join.
        variable, way = jnp.divmod(_turn(state) % (2 * count), 2)
        due = np.cumsum(box.discrete) - 1 == variable
        joining = stream.fork(1).uniform((dimension,)) * count < 0.4
        ways = jnp.where(due, way, stream.fork(2).below(2, (dimension,)))
        nudge = jnp.where(box.discrete & (due | joining), 2 * ways - 1, 0)
        neighbour = box.clip(state.ledger.point + nudge.astype(other.dtype))
        other = jnp.where(stream.fork(3).uniform(()) < 0.8, neighbour, other)
    return jnp.where(from_best, state.ledger.point, other)


@jax.jit
def _settle(state: State, ledger: Ledger, from_best: Array) -> State:
    before = state.memory.local
    polished = choose(
        from_best | beats(ledger.best, state.ledger.best), ledger.best, before.polished
    )
    memory = state.memory._replace(local=Account(before.spent + ledger.nfev - state.nfev, polished))
    running = ledger.affords(state.members.shape[1])
    return state._replace(memory=memory, ledger=ledger, running=running)
