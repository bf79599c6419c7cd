"""The compiled solve: `vmap` over runs, `lax.scan` over blocks of generations."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jade.ledger import Ledger
from jade.models import TracedModel
from jade.models.box import Box
from jade.result import History, Result
from jade.solvers.base import Plan, Solver, State
from jade.trees import choose, namespace
from jade.xla import turned

HISTORY_ROWS = 128


class Runs(NamedTuple):
    """Runs under way. Every leaf has a leading axis of runs."""

    states: State
    history: History


def begin(solver: Solver, model: TracedModel, plan: Plan, numbers: Array) -> Runs:
    """Evaluate the first populations of the runs with these numbers."""
    states = over_runs(partial(solver._begin, model, plan), numbers)
    return Runs(states, first_history(states.ledger))


def first_history(ledger: Ledger) -> History:
    """Every row holds the present."""
    return History._make(now[..., None].repeat(HISTORY_ROWS, -1) for now in ledger.moment())


def advance(solver: Solver, model: TracedModel, ends: Array, span: Any, runs: Runs) -> Runs:
    """Go from generation `span[0]` to `span[1]`, with a row of history at each of `ends`.

    How a solve is cut into spans has no effect on its result.
    """

    stored, turn_back = turned(runs.states, axis=1)

    def generation(stored: State) -> State:
        return turned(over_runs(partial(solver._step, model), turn_back(stored)), axis=1)[0]

    def block(stored: State, generations: Array) -> tuple[State, History]:
        stored = _repeat(generation, generations, stored)
        return stored, stored.ledger.moment()

    lengths = jnp.diff(jnp.clip(ends, span[0], span[1]), prepend=span[0])
    stored, rows = lax.scan(block, stored, lengths)
    rows = jax.tree.map(jnp.transpose, rows)
    return Runs(turn_back(stored), choose((ends < span[0])[None], runs.history, rows))


def finish(box: Box, runs: Runs) -> Result:
    return over_runs(lambda run: run[0].ledger.result(box, run[1], run[0].running), runs)


def block_ends(solver: Solver, box: Box, budget: Any) -> Any:
    """The generations after which a row of history is kept: close at first, then wider apart."""
    xp = namespace(budget)
    last = solver._generations(box.dimension, budget)
    row, rows = xp.arange(HISTORY_ROWS), HISTORY_ROWS - 1
    extra = xp.maximum(last - rows, 0)  # beyond one generation a row; spread as row², exactly
    return row + extra // rows**2 * row**2 + extra % rows**2 * row**2 // rows**2


def over_runs(function: Callable[[Any], Any], runs: Any) -> Any:
    """`vmap`. A single run goes without, which takes a good part off the wait for compilation."""
    if len(jax.tree.leaves(runs)[0]) > 1:
        return jax.vmap(function)(runs)
    alone = function(jax.tree.map(lambda leaf: lax.squeeze(leaf, (0,)), runs))
    return jax.tree.map(lambda leaf: lax.expand_dims(leaf, (0,)), alone)


def _repeat(generation: Callable[[State], State], count: Array, states: State) -> State:
    """Do `count` more generations, or as many as any run has left.

    The loop is outside the `vmap`: inside, JAX would guard every array of the state against each
    generation. A run that has ended guards its own ledger.
    """

    def going(carry: tuple[Array, State]) -> Array:
        return (carry[0] > 0) & carry[1].running.any()

    return lax.while_loop(going, lambda c: (c[0] - 1, generation(c[1])), (count, states))[1]
