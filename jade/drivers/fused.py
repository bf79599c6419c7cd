"""Solver and model in one compiled loop, for one run or for several in lock-step.

In lock-step the loops stand outside the `vmap` over runs: inside, JAX would guard every array
against each turn. Runs take each kind of step together, and one whose turn it is not ignores the
answer.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.core.parts import Part, Points, Schedule, Search
from jade.drivers import history, steps
from jade.drivers.history import Runs
from jade.drivers.steps import PLAN, SEARCH, First, Setup, State
from jade.models import TracedModel
from jade.support import meshes, xla

Tree = TypeVar("Tree")


class Task(NamedTuple):
    """What a run is given."""

    search: Search[Any]
    model: TracedModel
    marks: Array | None  # of its history, if it keeps one


class Allowance(NamedTuple):
    """How many steps one call may take. A local step can take a hundred times a generation."""

    generations: Any
    local_steps: Any


class _Carry(NamedTuple):
    runs: Runs
    left: Allowance | None


def begin(task: Task, setup: Setup, number: Array) -> Runs:
    """Evaluate the first population of one run. A negative number marks a spare place."""
    search, model, marks = task
    schedule = search.schedule(model)
    points = steps.first_points(search, model.box, setup, number)
    first = _first(search, model, setup, points, number >= 0)
    state = steps.begin(search, schedule, model.box, model.constraints, setup, number, first)
    rows: Any = None if marks is None else history.first_history(state.ledger)
    return Runs(spare_unless(number >= 0, state), rows)


def spare_unless(real: Array | np.ndarray, state: State) -> State:
    """A spare place never runs."""
    return state._replace(turn=state.turn * real, running=state.running & real)


def advance(
    task: Task, runs: Runs, allowance: Allowance | None = None, task_axes: Any = None
) -> tuple[Runs, Allowance | None]:
    """Go on until all have ended or need more than the allowance, and return what is left of it.

    `runs` is one run, or has a leading axis of them; `task_axes` is then the `in_axes` of `task`.
    How a solve is cut into calls has no effect on its result.
    """
    many = runs.states.turn.ndim > 0
    loop = _Loop(task, task_axes, runs.states.schedule, many, may_overrun=True)
    return loop.to_the_end(_Carry(runs, allowance))


@meshes.untyped
def generation(search: Search[Any], model: TracedModel, state: State) -> State:
    """One generation of one run, with the local steps that follow it."""
    no_history: Any = None
    allowance = Allowance(jnp.int32(1), jnp.int32(2**31 - 1))
    loop = _Loop(Task(search, model, None), None, state.schedule, many=False, may_overrun=False)
    return loop.to_the_end(_Carry(Runs(state, no_history), allowance)).runs.states


@dataclass(frozen=True)
class _Loop:
    task: Task
    task_axes: Any
    schedule: Schedule
    many: bool  # whether the runs have an axis
    may_overrun: bool  # whether a few steps beyond the allowance do no harm

    def to_the_end(self, carry: _Carry) -> _Carry:
        if not self.schedule.parts:
            return self._generations(carry)
        if not self.task.search.makes_generations:
            return self._local_solves(carry)
        going = partial(self._any_wanted, (SEARCH, *self._local_turns))
        # In one kernel, this loop can stand in for that of the local solves, and less is compiled.
        local = self._each_part_while_wanted if xla.in_one_kernel.value else self._local_solves
        return lax.while_loop(going, lambda carry: local(self._generations(carry)), carry)

    def _generations(self, carry: _Carry) -> _Carry:
        """Between two of them, a wide population is stored with its variables last."""
        axis = int(self.many)
        population, restore = xla.wide_last(carry.runs.states.population, axis)
        in_blocks = self._may_step_in_vain

        def one(carry: _Carry) -> _Carry:
            carry = _with_population(carry, restore(carry.runs.states.population))
            carry = self._step(SEARCH, carry, in_blocks)
            return _with_population(carry, xla.wide_last(carry.runs.states.population, axis)[0])

        loop: Callable[..., _Carry] = lax.while_loop
        if in_blocks:
            loop = partial(xla.in_blocks, guarded=bool(self.schedule.parts))
        with jax.named_scope("generations"):
            carry = loop(partial(self._wanted, SEARCH), one, _with_population(carry, population))
        return _with_population(carry, restore(carry.runs.states.population))

    def _local_solves(self, carry: _Carry) -> _Carry:
        going = partial(self._any_wanted, self._local_turns)
        with jax.named_scope("local_solves"):
            if self._may_step_in_vain and xla.compiling_for.value is not None:
                return xla.in_blocks(going, self._each_part_once, carry, guarded=False)
            return lax.while_loop(going, self._each_part_while_wanted, carry)

    def _each_part_while_wanted(self, carry: _Carry) -> _Carry:
        for turn in self._local_turns:
            carry = lax.while_loop(partial(self._wanted, turn), partial(self._step, turn), carry)
        return carry

    def _each_part_once(self, carry: _Carry) -> _Carry:
        """On an accelerator, a step in vain costs less than asking the host whether it is due."""
        for turn in self._local_turns:
            carry = self._step(turn, carry, may_be_in_vain=True)
        return carry

    def _step(self, turn: int, carry: _Carry, may_be_in_vain: bool = False) -> _Carry:
        step = partial(_step, turn, in_turn=not (self.many or may_be_in_vain))
        runs = (jax.vmap(step, (self.task_axes, 0)) if self.many else step)(self.task, carry.runs)
        left = carry.left
        if left is not None and turn == SEARCH:
            left = left._replace(generations=left.generations - 1)
        elif left is not None and turn != PLAN:
            left = left._replace(local_steps=left.local_steps - 1)
        return _Carry(runs, left)

    def _wanted(self, turn: int, carry: _Carry) -> Array:
        """A generation waits until all runs are ready for it. A local step is for any that is."""
        states = carry.runs.states
        left = carry.left
        if turn == SEARCH:
            wanted = (states.turn == SEARCH).all() & states.running.any()
            return wanted if left is None else wanted & (left.generations > 0)
        wanted = (states.turn == turn).any()
        return wanted if left is None or turn == PLAN else wanted & (left.local_steps > 0)

    def _any_wanted(self, turns: tuple[int, ...], carry: _Carry) -> Array:
        return jnp.stack([self._wanted(turn, carry) for turn in turns]).any()

    @property
    def _local_turns(self) -> tuple[int, ...]:
        return PLAN, *range(1, len(self.schedule.parts) + 1)

    @property
    def _may_step_in_vain(self) -> bool:
        """Not on a CPU, where that gains nothing, nor with a callback, whose calls are real."""
        calls_out = self.task.model.program.calls_out
        return self.may_overrun and xla.compiling_for.value != "cpu" and not calls_out


def _step(turn: int, task: Task, run: Runs, in_turn: bool) -> Runs:
    """One plan, or one exchange with the model, of one run."""
    search, model, marks = task
    state, rows = run
    if turn == PLAN:
        return Runs(steps.plan(search, model.box, state, in_turn), rows)
    part = _parts(search, model, state.schedule)[turn]
    request = steps.ask(part, model.box, state)
    outcome = model.answer(request, state.turn == turn)
    cost = steps.cost_of(request)
    state = steps.tell(part, turn, model.box, state, request, outcome, cost, in_turn=in_turn)
    return Runs(
        state, rows if marks is None else history.record(rows, state.ledger.moment(), marks)
    )


def _parts(search: Search[Any], model: TracedModel, schedule: Schedule) -> list[Part[Any]]:
    return steps.parts_of(search, schedule, exact=bool(schedule.parts) and model.differentiable)


def _with_population(carry: _Carry, population: Any) -> _Carry:
    states = carry.runs.states._replace(population=population)
    return carry._replace(runs=carry.runs._replace(states=states))


def _first(
    search: Search[Any], model: TracedModel, setup: Setup, points: Array, real: Array
) -> First:
    """Only the points of the opening are used. A callback gets no others, and `x0` first."""
    count = setup.opening
    used = jnp.arange(points.shape[1]) >= points.shape[1] - count
    if model.program.calls_out and search.opens_short:

        def alone(pair: tuple[Array, Array]) -> Array:
            return jnp.asarray(model.answer(Points(pair[0][:, None]), pair[1] & real))[:, 0]

        in_order = setup.x0_first(points).T, setup.x0_first(used[None])[0]
        values = setup.x0_last(lax.map(alone, in_order).T)
    else:
        values = jnp.asarray(model.answer(Points(points), real))
    return First.of(points, values, count)
