"""The state of a run, and what one exchange with the model does to it. Every driver calls these."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.box import Box
from jade.core.constraints import Constraints
from jade.core.ledger import Ledger
from jade.core.parts import Agenda, Part, Points, Request, Run, Schedule, Search
from jade.drivers.by_differences import ByDifferences
from jade.result import Evidence, History, Result
from jade.support.streams import Stream, stream_of
from jade.support.trees import choose, namespace
from jade.support.xla import Rows

# Whose turn it is. The schedule's parts have the numbers from 1.
SEARCH = 0
PLAN = -1


class Setup(NamedTuple):
    """What a run starts from, checked."""

    key: Array
    budget: Array
    target: Array  # the lowest float when there is none
    x0: Array | None
    opening: Array  # how many of the first population, from its end, are evaluated at once

    def x0_first(self, columns: Any) -> Any:
        """First points or their values, as they are evaluated. `x0` moves up from the end."""
        return self._rolled(columns, 1)

    def x0_last(self, columns: Any) -> Any:
        """The inverse of `x0_first`, which gives the order of a first population."""
        return self._rolled(columns, -1)

    def _rolled(self, columns: Any, direction: int) -> Any:
        if self.x0 is None:
            return columns
        return namespace(columns).roll(columns, direction * self.x0.shape[1], axis=1)


class First(NamedTuple):
    """The points (D, P) with which a run begins, and what they cost."""

    points: Array
    values: Array
    cost: Array | int
    failed: Array | int

    @staticmethod
    def of(points: Array, values: Array, count: Array) -> "First":
        """Use the last `count` of them."""
        used = jnp.arange(points.shape[1]) >= points.shape[1] - count
        failed = (used & jnp.isnan(values).any(axis=0)).sum()
        return First(points, jnp.where(used[None], values, jnp.nan), count, failed)


class State(NamedTuple):
    """One run between two requests. Its structure and dtypes never change."""

    schedule: Schedule
    stream: Stream
    generation: Array
    ledger: Ledger
    population: Any  # the state of the search
    agenda: Agenda[Any, Any]  # the state of the schedule
    turn: Array
    running: Array  # whether the budget, the target and the evidence allow another request

    @property
    def nfev(self) -> Array:
        return self.ledger.nfev

    @property
    def members(self) -> Array:
        return self.population.members

    def run(self, box: Box) -> Run:
        return Run(box, self.ledger, self.stream, self.generation)

    def of_part(self, part: Part[Any]) -> Any:
        """The state that `part` works on."""
        return self.population if isinstance(part, Search) else self.agenda.work


def parts_of(search: Search[Any], schedule: Schedule, exact: bool) -> list[Part[Any]]:
    """The parts by their turns. Unless derivatives are `exact`, they are asked for as points."""
    served = (ByDifferences(p) if p.wants_derivatives and not exact else p for p in schedule.parts)
    return [search, *served]


def first_points(search: Search[Any], box: Box, setup: Setup, number: Array | int) -> Array:
    members = search.shape(box.dimension)[1]
    if setup.x0 is not None and (not search.makes_generations or setup.x0.shape[1] > members):
        return setup.x0
    points = search.start(box, stream_of(setup.key, number).fork(0))
    return points if setup.x0 is None else points.at[:, -setup.x0.shape[1] :].set(setup.x0)


def begin(
    search: Search[Any],
    schedule: Schedule,
    box: Box,
    constraints: Constraints,
    setup: Setup,
    number: Array | int,
    first: First,
) -> State:
    """The state of the run with this `number`. Members that are not among `first` have NaN."""
    ledger = Ledger.empty(first.points[:, -1], setup.budget, setup.target, constraints)
    ledger = ledger.enter(first.points, first.values, first.cost, True, first.failed)
    run = Run(box, ledger, stream_of(setup.key, number), jnp.zeros((), int))
    points, values = _first_members(search, run, first)
    population = search.open(run, points, values)
    if setup.x0 is not None:
        schedule = schedule.with_x0(min(setup.x0.shape[1], points.shape[1]))
    agenda = schedule.open(run, points, values)
    turn, running = _after_generation(search, schedule, run, population, agenda)
    return State(schedule, run.stream, run.generation, ledger, population, agenda, turn, running)


def reopen(search: Search[Any], box: Box, state: State) -> State:
    """Begin the search and the schedule afresh, from the durable arrays of `state` alone.

    A run that was in a local solve goes on with a plan.
    """
    run = state.run(box)
    points, values = search.evaluated(run, state.population)
    plans = (state.turn != SEARCH) & bool(state.schedule.parts)
    return state._replace(
        population=search.open(run, points, values),
        agenda=state.schedule.open(run, points, values),
        turn=jnp.where(plans, PLAN, SEARCH).astype(jnp.int32),
        running=state.running & (plans | run.ledger.affords(search.cost(box))),
    )


def ask(part: Part[Any], box: Box, state: State) -> Request:
    return part.ask(state.run(box), state.of_part(part))


def cost_of(request: Request) -> Array | int:
    """A derivative costs what finite differences would."""
    if isinstance(request, Points):
        return math.prod(request.points.shape[1:]) if request.wanted is None else request.wanted
    return len(request.point)


def tell(
    part: Part[Any],
    turn: int,
    box: Box,
    state: State,
    request: Request,
    outcome: Rows,
    cost: Array | int,
    failed: Array | int | None = None,
    in_turn: bool = False,
) -> State:
    """Charge for a request, and pass on what the model gave.

    Out of turn the result stays. A driver that knows the run to be `in_turn` saves that guard.
    """
    wanted = in_turn or state.running & (state.turn == turn)
    before = state.of_part(part)
    answer: Any = outcome
    if isinstance(request, Points):
        answer, points, values, seen = part.read(state.run(box), before, request, outcome)
        failed = seen if failed is None else failed
        ledger = state.ledger.enter(points, values, cost, wanted, failed)
    else:
        ledger = state.ledger.charge(jnp.where(wanted, cost, 0))
    state = state._replace(ledger=ledger)
    after = part.tell(state.run(box), before, request, answer)
    if isinstance(part, Search):
        return _with_population(part, box, state, after, wanted)
    return _with_work(box, state, choose(wanted, after, before), wanted)


def plan(search: Search[Any], box: Box, state: State, in_turn: bool = False) -> State:
    """Let the schedule decide what comes next, if it is its turn."""
    run = state.run(box)
    population, agenda = state.schedule.plan(run, state.population, state.agenda)
    planned = state._replace(population=population, agenda=agenda)
    turn = _first_due(box, planned, SEARCH)
    running = (turn != SEARCH) | _searches(search, state.schedule, run, population, agenda)
    return choose(
        in_turn or state.turn == PLAN, planned._replace(turn=turn, running=running), state
    )


def confirmed(state: State) -> Array | float:
    return state.schedule.confirmed(state.agenda)


def evidence(state: State) -> Evidence | None:
    return state.schedule.evidence(state.agenda)


def result(box: Box, state: State, history: History) -> Result:
    return state.ledger.result(box, history, state.running, confirmed(state), evidence(state))


def _first_members(search: Search[Any], run: Run, first: First) -> tuple[Array, Array]:
    """Their points and values. A search that makes no generation keeps only the best."""
    if not search.makes_generations:
        return run.ledger.point[:, None], run.ledger.values[:, None]
    members = search.shape(run.box.dimension)[1]
    if first.points.shape[1] > members:
        kept = search.fittest(run, first.points, first.values)
        return first.points[:, kept], first.values[:, kept]
    lacking = ((0, 0), (members - first.points.shape[1], 0))
    points = jnp.pad(first.points, lacking, "edge")
    return points, jnp.pad(first.values, lacking, constant_values=jnp.nan)


def _with_population(
    search: Search[Any], box: Box, state: State, population: Any, wanted: Array | bool
) -> State:
    """End a generation.

    Only a run that has ended misses a generation. Its ledger is safe, so its population goes
    unguarded, which saves a pass over it.
    """
    state = state._replace(population=population, generation=state.generation + wanted)
    if not state.schedule.parts:
        _, agenda = state.schedule.plan(state.run(box), population, state.agenda)
        state = state._replace(agenda=choose(wanted, agenda, state.agenda))
    turn, running = _after_generation(
        search, state.schedule, state.run(box), population, state.agenda
    )
    turn = jnp.where(wanted, turn, SEARCH) if state.schedule.parts else state.turn
    return state._replace(turn=turn, running=wanted & running)


def _with_work(box: Box, state: State, work: Any, wanted: Array | bool) -> State:
    """End a local step."""
    state = state._replace(agenda=state.agenda._replace(work=work))
    return state._replace(turn=jnp.where(wanted, _first_due(box, state, PLAN), state.turn))


def _after_generation(
    search: Search[Any], schedule: Schedule, run: Run, population: Any, agenda: Agenda[Any, Any]
) -> tuple[Array, Array]:
    """Whose turn it is, and whether the run goes on."""
    due = jnp.asarray(schedule.due(run, population, agenda))
    turn = jnp.where(due, PLAN, SEARCH).astype(jnp.int32)
    return turn, due | _searches(search, schedule, run, population, agenda)


def _searches(
    search: Search[Any], schedule: Schedule, run: Run, population: Any, agenda: Agenda[Any, Any]
) -> Array:
    converged = search.converged(run, population) | schedule.is_satisfied(agenda)
    return run.ledger.affords(search.next_cost(run.box, population)) & ~jnp.asarray(converged)


def _first_due(box: Box, state: State, otherwise: int) -> Array:
    turn = jnp.int32(otherwise)
    for number, part in reversed(list(enumerate(state.schedule.parts, 1))):
        due = part.due(state.agenda.work) & state.ledger.affords(part.cost(box))
        turn = jnp.where(due, number, turn)
    return turn
