"""A model on the host, with a loop in Python between it and the solver's programs.

Those programs depend on shapes alone. Runs take turns, and each has its next request out while the
others are being served, so that workers stay busy.
"""

import math
import time
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jade.core.ledger import Ledger
from jade.core.parts import Points, Search
from jade.drivers import compiling, history, programs, steps
from jade.drivers.history import Runs
from jade.drivers.steps import PLAN, SEARCH, First, Setup, State
from jade.front import Front
from jade.models import HostModel
from jade.models.host import recall
from jade.models.host.host_model import Batch
from jade.models.host.journal import Journal
from jade.result import History, Result
from jade.support.trees import stack, unstack

# Requests in a row for nothing but known points, after which a run is given points that are new,
# and after which it ends if there are none to give.
IDLE, STALE = 10, 200
_UNSEEN = object()


@dataclass
class _Progress:
    """One run. It has no state until its first points are evaluated."""

    number: int
    state: State | None = None
    history: History | None = None
    request: Points | None = None
    batch: Batch | None = None
    spent: tuple[int, int] = (0, 0)  # evaluations and failures, before it had a state
    idle: int = 0

    @property
    def running(self) -> bool:
        return self.state is None or bool(np.asarray(self.state.running))


class Stepped:
    """Runs that can stop between any two evaluations, and go on from there."""

    def __init__(
        self, search: Search[Any], model: HostModel, setup: Setup, numbers: np.ndarray
    ) -> None:
        self._search, self._box = jax.device_put((search, model.box))
        self._model, self._setup = model, setup
        self._steps = programs.Stepper(search, model.box)
        self._marks = history.marks_of(search, model.box, setup.budget)
        self._runs = [_Progress(int(number)) for number in numbers]
        self._next = 0  # the run that is served next
        self._journal: Journal | None = getattr(model, "log", None)
        self._since_a_miss = 0  # requests, counted from the first that the journal did not have

    @property
    def running(self) -> bool:
        return any(run.running for run in self._runs)

    def advance(self, seconds: float) -> None:
        """Work for about that long. Every run gets a first point in any case."""
        deadline, model = time.monotonic() + seconds, self._model
        for run in filter(lambda run: run.state is None and run.request is None, self._runs):
            self._ask(run)
        for run in filter(lambda run: run.state is None, self._runs):
            if run.batch is not None and not run.batch.done.any():
                model.wait(run.batch, -math.inf, least=1)
        with compiling.until(deadline):
            self._serve(deadline)

    def _serve(self, deadline: float) -> None:
        model = self._model
        while self.running and time.monotonic() < deadline:
            # The run that was served last asks again before the next is waited for.
            for run in (self._runs[self._next - 1], self._runs[self._next]):
                if run.running and run.request is None:
                    self._ask(run)
            if run.running:
                if run.batch and not model.wait(run.batch, deadline):
                    return
                self._tell(run)
            self._next = (self._next + 1) % len(self._runs)
            with compiling.until(math.inf):
                self._use_what_is_known()

    def stop(self, patient: bool) -> None:
        """Withdraw the points that no worker has begun. If `patient`, wait for the others."""
        self._model.withdraw(self.batches(), patient)

    def result(self) -> Result | None:
        """The best so far, with what is known of the requests under way."""
        begun = (
            run.state or run.spent[0] or (run.batch and run.batch.done.any()) for run in self._runs
        )
        return stack(map(self._result, self._runs)) if any(begun) else None

    def runs(self) -> Runs:
        """A run without a state stands as one that has spent nothing."""
        return stack(
            Runs(run.state, run.history) if run.state and run.history else self._blank()
            for run in self._runs
        )

    def blank(self, result: Result | Front) -> Runs:
        """The form of a run. The form of the constraints is taken from a stored result."""
        if np.any(result.nfev != result.failed):
            self._model.reader.expect(result)
        return self._blank()

    def batches(self) -> list[Batch]:
        """The requests that are out with a model on the host."""
        return [run.batch for run in self._runs if run.batch]

    def under_way(self) -> dict[str, np.ndarray]:
        """What else a checkpoint needs, so that no evaluation is paid for twice."""
        counts = [(*run.spent, run.idle) for run in self._runs]
        arrays = {"next": np.asarray(self._next), "counts": np.array(counts)}
        arrays |= recall.to_arrays(self._model)
        arrays |= {f"paid/{k}": r.batch.paid for k, r in enumerate(self._runs) if r.batch}
        return arrays

    def resume(self, runs: Runs, under_way: dict[str, np.ndarray]) -> None:
        self._next = int(under_way.get("next", 0))
        recall.from_arrays(self._model, under_way)
        for run, stored in zip(self._runs, unstack(runs), strict=True):
            if stored.states.nfev > 0 or stored.states.running:
                run.state, run.history = self._planned(stored.states), stored.history
        for run, counts in zip(self._runs, under_way.get("counts", []), strict=False):
            run.spent, run.idle = (int(counts[0]), int(counts[1])), int(counts[2])
        for index, run in enumerate(self._runs):
            if (paid := under_way.get(f"paid/{index}")) is not None:
                self._ask(run)
                assert run.batch is not None
                run.batch.paid = paid if paid.shape == run.batch.paid.shape else run.batch.paid

    def _ask(self, run: _Progress) -> None:
        if run.state is None:
            request = Points(self._first_points(run))
        elif run.idle % IDLE == IDLE - 1 and (unseen := self._unseen(run.state)) is not None:
            request = Points(unseen, _UNSEEN)
            if self._model.constraints.further:  # the ledger keeps one point; a front needs all
                asked = programs.ask_for_points(SEARCH, self._search, self._box, run.state)
                points = np.concatenate([unseen, np.asarray(asked.points)[:, unseen.shape[1] :]], 1)
                request = asked._replace(points=jax.device_put(points))
        else:
            request = self._steps.ask(_turn(run.state))(run.state)
        run.batch = self._model.submit(request.points)
        self._since_a_miss += self._since_a_miss > 0 or not run.batch.done.all()
        run.request = request

    def _unseen(self, state: State) -> Any:
        """Points of a small space that nothing has asked for, as far as the budget has room."""
        parts = steps.parts_of(self._search, state.schedule, False)
        room = int(state.ledger.budget - state.nfev) - parts[int(state.turn)].cost(self._model.box)
        return recall.unseen(self._model, min(room, parts[SEARCH].cost(self._model.box)))

    def _first_points(self, run: _Progress) -> Any:
        # Until a point has worked, the form of the values is unknown: draw again.
        number = run.number + 2**20 * run.spent[0] * (not self._knows_the_form)
        points = np.asarray(
            programs.first_points(self._search, self._box, self._setup, number % 2**31)
        )
        count = min(int(self._setup.opening), max(int(self._setup.budget) - run.spent[0], 0))
        if self._journal is None:
            return points[:, -count:]
        given = 0 if self._setup.x0 is None else min(self._setup.x0.shape[1], count)
        known = recall.best_points(self._model, self._journal.others(), points.shape[1] - given)
        fresh = max(count - known.shape[1], given)
        return np.concatenate([known, points[:, points.shape[1] - fresh :]], axis=1)

    def _tell(self, run: _Progress) -> None:
        assert run.request is not None and run.batch is not None
        model, request = self._model, run.request
        outcome, (cost, failed) = run.batch.values(model.reader.rows), self._bill(run)
        if run.state is not None and request.notes is _UNSEEN:
            best = model.constraints.order(outcome)[:1]
            entry = request.points[:, best], outcome[:, best], cost, failed
            state = run.state._replace(ledger=run.state.ledger.enter_on_host(*entry))
        elif run.state is not None:
            state = self._steps.tell(_turn(run.state))(run.state, request, outcome, cost, failed)
        elif not self._knows_the_form and cost + run.spent[0] < self._setup.budget and cost:
            vars(run).update(spent=(run.spent[0] + cost,) * 2, request=None, batch=None)
            return
        else:
            first = First._make(
                [request.points, outcome, cost + run.spent[0], failed + run.spent[1]]
            )
            state = programs.begin(*self._beginning(run.number), first)
        state, idle = self._planned(state), 0 if cost else run.idle + 1
        if idle >= STALE:
            state = programs.ended(state)
        rows = self._recorded(run, state.ledger)
        # In one statement, so that Ctrl-C finds the run before the step or after it.
        vars(run).update(
            state=state, history=rows, request=None, batch=None, idle=idle, spent=(0, 0)
        )

    def _use_what_is_known(self) -> None:
        """Start again from the journal if its rows no longer replay. End if a space is used up."""
        model, journal = self._model, self._journal
        strayed = self._since_a_miss > len(self._runs) or not self.running
        if journal is not None and journal.unreplayed and strayed:
            self._start_again(model, journal)
        elif (best := recall.best_if_exhausted(model)) is not None:
            for run in filter(lambda run: run.state is not None, self._runs):
                assert run.state is not None
                ledger = run.state.ledger.enter_on_host(*best, *self._bill(run))
                state = programs.ended(run.state._replace(ledger=ledger))
                vars(run).update(
                    state=state, history=self._recorded(run, ledger), request=None, batch=None
                )

    def _start_again(self, model: HostModel, journal: Journal) -> None:
        for run in self._runs:
            if run.batch is not None:
                model.wait(run.batch, math.inf)
        rows, count = journal.give_up_replay(), len(self._runs)
        journal.add_known(model.memory or {})
        for index, run in enumerate(self._runs):
            share, ledger = rows[index::count], run.state and run.state.ledger
            spent = np.add(self._bill(run), (len(share), sum(e.failed for e in share)))
            spent += (int(ledger.nfev), int(ledger.failed)) if ledger else run.spent
            nfev, failed = np.minimum(spent, int(self._setup.budget)).tolist()
            self._runs[index] = _Progress(run.number, spent=(nfev, failed))

    def _bill(self, run: _Progress) -> tuple[int, int]:
        """What the request under way has cost so far, and how much of that failed."""
        if run.batch is None:
            return 0, 0
        paid = [e for e, pays in zip(run.batch.evaluations, run.batch.paid, strict=True) if pays]
        return sum(e.row is not None for e in paid), sum(e.failed for e in paid)

    @property
    def _knows_the_form(self) -> bool:
        return self._model.reader.knows_the_form

    def _planned(self, state: State) -> State:
        return self._steps.plan(state) if _turn(state) == PLAN else state

    def _beginning(self, number: int) -> tuple[Any, ...]:
        schedule, constraints = self._search.schedule(self._model), self._model.constraints
        return self._search, schedule, self._box, constraints, self._setup, number

    def _blank(self) -> Runs:
        sizes, dtype = (
            (self._box.dimension, self._model.constraints.count + 1),
            self._box.lower.dtype,
        )
        first = First._make([*(np.zeros((size, 1), dtype) for size in sizes), 0, 0])
        members = self._search.shape(sizes[0])[1]
        first = jax.tree.map(lambda a: np.repeat(a, members, 1) if np.ndim(a) else a, first)
        shapes = jax.eval_shape(steps.begin, *self._beginning(0), first)
        state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        return Runs(state, history.first_history(state.ledger))

    def _recorded(self, run: _Progress, ledger: Ledger) -> History:
        now = History._make(map(np.asarray, (ledger.nfev, ledger.values, ledger.best.violation)))
        now = now._replace(fun=now.fun[0])
        if run.history is None:
            return History._make(np.full(history.ROWS, part) for part in now)
        return history.record(run.history, now, self._marks)

    def _result(self, run: _Progress) -> Result:
        model, setup, constraints = self._model, self._setup, self._model.constraints
        point = np.asarray(model.box.lower)[:, None]
        values = np.full((constraints.count + 1, 1), np.nan, point.dtype)
        if run.batch is not None:
            values = run.batch.values(constraints.count + 1)
            best = constraints.order(values)[:1] if run.batch.done.any() else [0]
            point, values = run.batch.points.T[:, best], values[:, best]
        confirmed: Any
        if run.state is None:
            ledger, confirmed = (
                Ledger.empty(point[:, 0], setup.budget, setup.target, constraints),
                np.inf,
            )
        else:
            ledger, confirmed = run.state.ledger, steps.confirmed(run.state)
        bill = np.add(self._bill(run), run.spent).tolist()
        ledger = ledger.enter_on_host(point, values, *bill)
        result = ledger.result(model.box, self._recorded(run, ledger), run.running, confirmed)
        converged = result.feasible if recall.best_if_exhausted(model) else result.converged
        return result._replace(x=model.as_evaluated(np.asarray(ledger.point)), converged=converged)


def _turn(state: State) -> int:
    return int(np.asarray(state.turn))  # far quicker than JAX's own `int`
