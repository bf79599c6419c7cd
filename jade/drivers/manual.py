"""The user's own loop: `ask` for points, evaluate them anywhere, and `tell` their values.

Called from Python, a request has just the points that its part wants. Under `jit` or `vmap`, where
the shape cannot depend on the state, each is filled up to a generation with repeats. A solver
that makes no generation has each filled up to the largest of its requests.

A loop may ask under `jit` and tell from Python, so `tell` takes the values of a filled request too.
The state cannot say which way it was asked. The values show it by their repeats, unless the model
is noisy or flat. For those models, this module notes how `ask` was called.
"""

import math
import weakref
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.core.box import Box
from jade.core.parts import Schedule, Search
from jade.drivers import programs, steps
from jade.drivers.steps import PLAN, SEARCH, State
from jade.support import meshes
from jade.support.trees import is_traced

# The states that were asked from Python, by `_identity`, for as long as they exist.
_asked_from_python: weakref.WeakValueDictionary[tuple[int, int], Any] = (
    weakref.WeakValueDictionary()
)

# The shapes (D, P) of the filled requests that this process has traced.
_filled_shapes: set[tuple[int, int]] = set()


def ask(search: Search[Any], box: Box, state: State) -> tuple[Array, int | None]:
    """The next points (D, ...), and how many of them are wanted, if not all."""
    given = state
    state = planned(search, box, _fitting(search, box, state))
    if is_traced(state.turn):
        _filled_shapes.add((box.dimension, _filled(search, box, state)))
        return _ask_any(search, box, state), None
    if not is_traced(given):
        _asked_from_python[_identity(given)] = given.ledger.point
    request = programs.ask_for_points(int(state.turn), search, box, state)
    return request.points, None if request.wanted is None else counts(search, box, state)[0]


def counts(search: Search[Any], box: Box, state: State) -> list[int]:
    """The numbers of points that `ask` can have returned for this state."""
    state = planned(search, box, _fitting(search, box, state))
    prices = [part.cost(box) for part in steps.parts_of(search, state.schedule, False)]
    filled = _filled(search, box, state)
    if is_traced(state.turn):
        return [filled, *prices]
    prices[SEARCH] = int(search.next_cost(box, state.population))
    return [prices[int(state.turn)], filled]


def tell(search: Search[Any], box: Box, state: State, values: Array) -> State:
    """Take values (rows, P). All are charged, repeats too."""
    before = planned(search, box, _fitting(search, box, state))
    if is_traced(before.turn):
        after = _tell_any(search, box, before, values)
    else:
        request = programs.ask_for_points(turn := int(before.turn), search, box, before)
        count = counts(search, box, before)[0]
        if count != values.shape[1] and not is_traced((state, values)):
            points = np.reshape(request.points, (box.dimension, -1))[:, :count]
            _check_filled(state, points, np.asarray(values))
        wanted = request.padded(values[:, :count])
        after = programs.tell(
            turn, False, False, search, box, before, request, wanted, values.shape[1], None
        )
    after = planned(search, box, after)._replace(schedule=state.schedule)
    if is_traced(after.turn) or values.shape[1] > counts(search, box, before)[0]:
        return _within_budget(search, box, after)
    return after


def planned(search: Search[Any], box: Box, state: State) -> State:
    if is_traced(state.turn):
        return _planned(search, box, state)
    return programs.plan(True, search, box, state) if int(state.turn) == PLAN else state


def _filled(search: Search[Any], box: Box, state: State) -> int:
    """The number of points in a request that is filled up."""
    if search.makes_generations:
        return search.cost(box)
    return max(part.cost(box) for part in state.schedule.parts)


def _check_filled(state: State, points: np.ndarray, values: np.ndarray) -> None:
    """Refuse values for more than the `points` (D, P), unless they are a filled request's."""
    dimension, count = points.shape
    was_traced = (dimension, values.shape[1]) in _filled_shapes
    asked_under_jit = was_traced and _identity(state) not in _asked_from_python
    if not (asked_under_jit or _show_the_filling(points, values)):
        raise ValueError(
            f"tell got values for {values.shape[1]} points, but ask gave {count}; "
            "pass one value for each point of ask(problem, state)"
        )


def _show_the_filling(points: np.ndarray, values: np.ndarray) -> bool:
    """Whether the values differ as the points do, and then repeat."""
    count = points.shape[1]
    last = values[:, count - 1, None]
    repeats = np.allclose(values[:, count:], last, equal_nan=True)
    constant = np.isfinite(last).all() and (values == last).all()
    one_point = (points == points[:, -1:]).all()
    return bool(repeats and (one_point or not constant))


def _identity(state: State) -> tuple[int, int]:
    """States may share the array of their best point, but not at one count of evaluations."""
    return id(state.ledger.point), int(state.nfev)


def _fitting(search: Search[Any], box: Box, state: State) -> State:
    """Leave out local solves whose requests are larger than a generation."""
    if all(part.cost(box) <= _filled(search, box, state) for part in state.schedule.parts):
        return state
    return state._replace(schedule=Schedule())


@jax.jit
@meshes.untyped
def _planned(search: Search[Any], box: Box, state: State) -> State:
    if not state.schedule.parts:
        return state
    return lax.cond(state.turn == PLAN, partial(steps.plan, search, box), lambda s: s, state)


@jax.jit
def _within_budget(search: Search[Any], box: Box, state: State) -> State:
    """The next request will be filled up too, so the budget must hold a whole generation."""
    running = state.running & state.ledger.affords(_filled(search, box, state))
    return state._replace(running=running, turn=state.turn * running)


@jax.jit
@meshes.untyped
def _ask_any(search: Search[Any], box: Box, state: State) -> Array:
    def ask(turn: int) -> Array:
        points = programs.ask_for_points(turn, search, box, state).points.reshape(box.dimension, -1)
        repeats = _filled(search, box, state) - points.shape[1]
        return jnp.pad(points, ((0, 0), (0, repeats)), "edge")

    turns = range(len(state.schedule.parts) + 1)
    return lax.switch(state.turn, [partial(ask, turn) for turn in turns])


@jax.jit
@meshes.untyped
def _tell_any(search: Search[Any], box: Box, state: State, values: Array) -> State:
    cost = values.shape[1]
    lacking = _filled(search, box, state) - cost
    values = jnp.pad(values, ((0, 0), (0, lacking)), constant_values=jnp.nan)

    def tell(turn: int) -> State:
        request = programs.ask_for_points(turn, search, box, state)
        wanted = values[:, : math.prod(request.points.shape[1:])]
        return programs.tell(turn, False, False, search, box, state, request, wanted, cost, None)

    turns = range(len(state.schedule.parts) + 1)
    return lax.switch(state.turn, [partial(tell, turn) for turn in turns])
