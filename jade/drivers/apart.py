"""A traced model, with a loop in Python between it and the solver's programs.

Those programs depend on shapes alone, so after an edit only the model is compiled again.
"""

import itertools
import math
import time
from collections import deque
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jade.core.parts import Points, Search
from jade.drivers import compiling, history, programs, steps
from jade.drivers.compiling import Bound, placed
from jade.drivers.driver import Stored
from jade.drivers.evaluator import Answering, Evaluator
from jade.drivers.history import Runs
from jade.drivers.steps import PLAN, SEARCH, First, Setup, State
from jade.front import Front
from jade.models import TracedModel
from jade.result import History, Result
from jade.support.trees import stack, unstack

# A solve is too small to repay fusing if it is within all of these.
MOST_RUNS = 10
MOST_GENERATIONS = 2_000  # for a model of a few lines; a longer one takes longer to fuse
MOST_WORK = 5e7  # evaluations of all runs, times the variables and values

MOST_TOGETHER = 200  # entries of a local solve's matrix. With more, runs do not wait for each other


def suits(search: Search[Any], model: TracedModel, setup: Setup, runs: int) -> bool:
    """A rule on the request alone, so that a seed always gives the same answer."""
    if not search.makes_generations:  # its fused program is small already
        return False
    budget = int(setup.budget)
    width = model.box.dimension + model.constraints.count
    generations = MOST_GENERATIONS * (1 + model.program.length / 2_000)
    few = runs <= MOST_RUNS and runs * budget * width <= MOST_WORK
    return few and budget <= generations * search.cost(model.box)


@dataclass
class _Cohort:
    """Runs that take each kind of step together. A single one has no axis of runs."""

    numbers: np.ndarray
    leaves: list[Any] = field(default_factory=list)  # of the state: a tree would double the time
    history: History | None = None
    next_marks: np.ndarray | int = 0
    turn: int = SEARCH  # that was served last


class Apart:
    def __init__(self, search: Search[Any], model: TracedModel, setup: Setup, runs: int) -> None:
        self._model = model
        self._setup = setup
        size = model.box.dimension
        self._many = many = runs > 1 and size * (size + model.constraints.count) <= MOST_TOGETHER
        self._batches = [_Cohort(np.asarray(n)) for n in ([range(runs)] if many else range(runs))]
        self._marks = np.asarray(history.marks_of(search, model.box, setup.budget))
        self._evaluator = Evaluator(model)
        schedule = search.schedule(model)
        self._local_parts = len(schedule.parts)
        exact = bool(schedule.parts) and model.differentiable
        search, schedule, setup = placed((search, schedule, setup))
        box = self._evaluator.model.box
        given = search, schedule, box, self._evaluator.model.constraints, setup
        self._steps = programs.Stepper(search, box, exact, many)
        self._first_points = Bound(programs.first_points, search, box, setup, many=many)
        self._begin = Bound(programs.begin, *given, many=many)
        self._shapes, self._answers = self._prepare(self._batches[0].numbers)
        places = itertools.count()
        self._places = jax.tree.map(lambda _: next(places), self._shapes)

    @property
    def running(self) -> bool:
        return any(not b.leaves or self._read(b, self._places.running).any() for b in self._batches)

    def advance(self, seconds: float) -> None:
        """Work for about that long. The first points are evaluated in any case."""
        deadline = time.monotonic() + seconds
        for batch in filter(lambda batch: not batch.leaves, self._batches):
            state = self._begin(batch.numbers, self._first(batch.numbers))
            self._enter(batch, jax.tree.leaves(state))
        busy = deque(sorted(self._batches, key=lambda b: self._read(b, self._places.nfev).min()))
        with compiling.until(deadline):
            while busy and time.monotonic() < deadline:
                if self._step(batch := busy.popleft()):
                    busy.append(batch)

    def stop(self, patient: bool) -> None:
        """Nothing is under way between two steps."""

    def result(self) -> Result | None:
        if not all(batch.leaves for batch in self._batches):
            return None
        each = unstack(self.runs()) if self._many else self._each()
        return stack(steps.result(self._model.box, *run) for run in each)

    def runs(self) -> Runs:
        return self._each()[0] if self._many else stack(self._each())

    def blank(self, result: Result | Front) -> Runs:
        state = jax.tree.map(lambda a: np.zeros(a.shape[self._many :], a.dtype), self._shapes)
        return Runs(state, history.first_history(state.ledger))

    def under_way(self) -> dict[str, np.ndarray]:
        return {}

    def resume(self, stored: Stored) -> None:
        each = [stored.runs] if self._many else unstack(stored.runs)
        for batch, runs in zip(self._batches, each, strict=True):
            batch.leaves = jax.device_put(jax.tree.leaves(runs.states))
            batch.history = runs.history

    def _each(self) -> list[Runs]:
        return [Runs(self._read(b, self._places), self._recorded(b)) for b in self._batches]

    def _prepare(self, numbers: np.ndarray) -> tuple[State, dict[int, Answering]]:
        """Trace all programs, the slowest to compile first, so that the wait after it is short."""
        evaluator = self._evaluator
        points = self._first_points.prepare(numbers)
        values = evaluator.expect(Points(points), numbers.shape)
        state = self._begin.prepare(numbers, First._make([points, values, numbers, numbers]))
        requests = {}
        order = [*range(self._local_parts, 0, -1), SEARCH]
        if self._local_parts:
            order.insert(1, PLAN)
        for turn in order:
            if turn == PLAN:
                self._steps.plan.prepare(state)
                continue
            requests[turn] = request = self._steps.ask(turn).prepare(state)
            self._steps.tell(turn).prepare(state, request, evaluator.expect(request, numbers.shape))
        return state, {turn: evaluator.answering(request) for turn, request in requests.items()}

    def _first(self, numbers: np.ndarray) -> First:
        points = self._first_points(numbers)
        count = int(self._setup.opening)
        everyone = np.ones_like(numbers, bool) if self._many else None
        values = self._evaluator.values([np.asarray(points)[..., -count:]], everyone)
        failed = np.isnan(values).any(axis=-2).sum(axis=-1)
        unused = [(0, 0)] * (values.ndim - 1) + [(points.shape[-1] - count, 0)]
        values = np.pad(values, unused, constant_values=math.nan)
        return First._make([points, values, np.full_like(failed, count), failed])

    def _step(self, batch: _Cohort) -> bool:
        """Serve the same part as last, or else the next that is due. Say whether there was one."""
        leaves = batch.leaves
        wanted = None
        turns = np.asarray(leaves[self._places.turn])
        running = np.asarray(leaves[self._places.running])
        if self._many:
            due = set(turns.tolist()) - {SEARCH}
            turn = min(due, key=lambda turn: (turn < batch.turn, turn), default=SEARCH)
            wanted = (turns == turn) & running
            running = wanted.any()
        else:
            turn = int(turns)
        if turn == PLAN:
            batch.leaves = self._steps.plan.flat(leaves)
        elif running:
            request = self._steps.ask(turn).flat(leaves)
            tell = self._steps.tell(turn)
            tell.wait()  # a deadline must not come between an evaluation and its charge
            answer = self._answers[turn](request, wanted)
            self._enter(batch, tell.flat([*leaves, *request, answer]))
        batch.turn = turn
        return turn == PLAN or bool(running)

    def _enter(self, batch: _Cohort, leaves: list[Any]) -> None:
        nfev = np.asarray(leaves[self._places.nfev])
        if np.count_nonzero(nfev >= batch.next_marks):
            marks = self._marks[self._marks[:-1].searchsorted(nfev, "right")]
            rows = self._recorded(replace(batch, leaves=leaves))
            # In one statement, so that Ctrl-C finds the runs before the step or after it.
            vars(batch).update(leaves=leaves, history=rows, next_marks=marks)
        batch.leaves = leaves

    def _recorded(self, batch: _Cohort) -> History:
        ledger = self._places.ledger
        if batch.history is None:
            return history.first_history(self._read(batch, ledger))
        nfev, values, violation = self._read(
            batch, (ledger.nfev, ledger.values, ledger.best.violation)
        )
        return history.record(batch.history, History(nfev, values[..., 0], violation), self._marks)

    @staticmethod
    def _read(batch: _Cohort, places: Any) -> Any:
        return jax.tree.map(lambda place: np.asarray(batch.leaves[place]), places)
