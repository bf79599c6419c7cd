"""Solver and model in one compiled loop, with `vmap` over runs.

The loops stand outside the `vmap`: inside, JAX would guard every array against each turn. Runs take
each kind of step together, and one whose turn it is not ignores the answer.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.core.box import Box
from jade.core.parts import Part, Points, Search
from jade.drivers import history, steps
from jade.drivers.history import Runs
from jade.drivers.steps import PLAN, SEARCH, First, Setup, State
from jade.models import TracedModel
from jade.result import History, Result
from jade.support.xla import in_blocks, wide_last

Tree = TypeVar("Tree")


class Allowance(NamedTuple):
    """How many steps one call may take. A local step can take a hundred times a generation."""

    generations: Any
    local_steps: Any


class _Carry(NamedTuple):
    states: State
    history: History | None
    left: Allowance


def begin(search: Search[Any], model: TracedModel, setup: Setup, numbers: Array) -> Runs:
    """Evaluate the first populations. A negative number marks a spare place, which never runs."""
    box = model.box
    schedule = search.schedule(model)

    def one(number: Array) -> State:
        points = steps.first_points(search, box, setup, number)
        first = _first(search, model, points, setup.opening, number >= 0)
        state = steps.begin(search, schedule, box, model.constraints, setup, number, first)
        return spare_unless(number >= 0, state)

    states = over_runs(one, numbers)
    return Runs(states, history.first_history(states.ledger))


def _first(
    search: Search[Any], model: TracedModel, points: Array, count: Array, real: Array
) -> First:
    """Only the last `count` points are used, and a callback gets no others."""
    used = jnp.arange(points.shape[1]) >= points.shape[1] - count
    if model.program.calls_out and search.opens_short:

        def alone(pair: tuple[Array, Array]) -> Array:
            return jnp.asarray(model.answer(Points(pair[0][:, None]), pair[1] & real))[:, 0]

        values = lax.map(alone, (points.T, used)).T
    else:
        values = jnp.asarray(model.answer(Points(points), real))
    return First.of(points, values, count)


def spare_unless(real: Array | np.ndarray, state: State) -> State:
    return state._replace(turn=state.turn * real, running=state.running & real)


def advance(
    search: Search[Any], model: TracedModel, marks: Array, allowance: Allowance, runs: Runs
) -> tuple[Runs, Allowance]:
    """Go on until all have ended or need more than the allowance, and return what is left of it.

    How a solve is cut into calls has no effect on its result.
    """
    done = _loop(search, model, marks, _Carry(*runs, allowance))
    assert done.history is not None
    return Runs(done.states, done.history), done.left


def generation(search: Search[Any], model: TracedModel, state: State) -> State:
    """One generation of one run, with the local steps that follow it."""
    states = jax.tree.map(lambda leaf: leaf[None], state)
    allowance = Allowance(jnp.int32(1), jnp.int32(2**31 - 1))
    done = _loop(search, model, None, _Carry(states, None, allowance))
    return jax.tree.map(lambda leaf: leaf[0], done.states)


def finish(box: Box, runs: Runs) -> Result:
    return over_runs(lambda run: steps.result(box, *run), runs)


def over_runs(function: Callable[[Any], Tree], runs: Any) -> Tree:
    """`vmap`. A single run goes without, which takes a good part off the wait for compilation."""
    if len(jax.tree.leaves(runs)[0]) > 1:
        return jax.vmap(function)(runs)
    alone = function(jax.tree.map(lambda leaf: lax.squeeze(leaf, (0,)), runs))
    return jax.tree.map(lambda leaf: lax.expand_dims(leaf, (0,)), alone)


def _loop(search: Search[Any], model: TracedModel, marks: Array | None, carry: _Carry) -> _Carry:
    schedule = carry.states.schedule
    parts = steps.parts_of(search, schedule, bool(schedule.parts) and model.differentiable)

    def wanted(turn: int, carry: _Carry) -> Array:
        states = carry.states
        left = carry.left
        if turn == SEARCH:
            return (left.generations > 0) & (states.turn == SEARCH).all() & states.running.any()
        return (states.turn == turn).any() & ((left.local_steps > 0) | (turn == PLAN))

    def step(turn: int, carry: _Carry) -> _Carry:
        states, rows, left = carry
        if turn == PLAN:
            return carry._replace(states=over_runs(partial(steps.plan, search, model.box), states))
        states = over_runs(partial(_exchange, parts[turn], turn, model), states)
        if rows is not None and marks is not None:
            rows = history.record(rows, states.ledger.moment(), marks)
        if turn == SEARCH:
            return _Carry(states, rows, left._replace(generations=left.generations - 1))
        return _Carry(states, rows, left._replace(local_steps=left.local_steps - 1))

    def generations(carry: _Carry) -> _Carry:
        def stored(carry: _Carry, change: Callable[[Any], Any]) -> _Carry:
            population = change(carry.states.population)
            return carry._replace(states=carry.states._replace(population=population))

        store = partial(stored, change=lambda population: wide_last(population, axis=1)[0])
        restore = partial(stored, change=wide_last(carry.states.population, axis=1)[1])
        loop: Callable[..., _Carry] = partial(in_blocks, guarded=bool(schedule.parts))
        if marks is None or model.program.calls_out:  # no generation may be made in vain
            loop = lax.while_loop
        with jax.named_scope("generations"):
            going = partial(wanted, SEARCH)
            return restore(loop(going, lambda c: store(step(SEARCH, restore(c))), store(carry)))

    if not schedule.parts:
        return generations(carry)
    between = (PLAN, *range(1, len(parts)))

    def local_steps(carry: _Carry) -> _Carry:
        for turn in between:
            carry = lax.while_loop(partial(wanted, turn), partial(step, turn), carry)
        return carry

    def any_wanted(turns: tuple[int, ...], carry: _Carry) -> Array:
        return jnp.stack([wanted(turn, carry) for turn in turns]).any()

    def cycle(carry: _Carry) -> _Carry:
        return lax.while_loop(partial(any_wanted, between), local_steps, generations(carry))

    return lax.while_loop(partial(any_wanted, (SEARCH, *between)), cycle, carry)


def _exchange(part: Part[Any], turn: int, model: TracedModel, state: State) -> State:
    request = steps.ask(part, model.box, state)
    outcome = model.answer(request, state.turn == turn)
    return steps.tell(part, turn, model.box, state, request, outcome, steps.cost_of(request))
