"""A model on the host, with a loop in Python between it and the solver's programs.

Those programs depend on shapes alone. Runs take turns, and each has its next request out while the
others are being served, so that workers stay busy. For one run, the loop is:

1. `_ask`: get the next request, and submit its points to the model, or to its Jacobian.
2. Wait for their values.
3. `_tell`: charge for those that were new, and let the solver take them.
4. Start again if the journal no longer replays, and end if a finite space is used up.
"""

import math
import time
from typing import Any

import jax
import numpy as np

from jade.core.parts import Derivatives, Points, Request, Search
from jade.drivers import compiling, history, host_arrays, programs, steps
from jade.drivers.driver import Stored
from jade.drivers.history import Runs
from jade.drivers.host_run import Count, HostRun
from jade.drivers.steps import PLAN, SEARCH, First, Setup, State
from jade.front import Front
from jade.models import HostModel
from jade.models.host import recall
from jade.models.host.derivative_request import DerivativeRequest
from jade.models.host.host_model import Batch
from jade.models.host.journal import Journal
from jade.result import Result
from jade.support.trees import stack, unstack

# Known points cost nothing, so a run that asks for no others would never end.
IDLE = 10  # such requests in a row, of which the last is replaced by points that are new
STALE = 200  # such requests in a row, after which the run ends

REDRAWN = 2**20  # what each failed first point adds to the number of a run, for its next draw

_UNSEEN = object()  # the notes of a request that no part has made


class Stepped:
    """A `Driver` whose runs can stop between any two evaluations, and go on from there."""

    def __init__(
        self, search: Search[Any], model: HostModel, setup: Setup, numbers: np.ndarray
    ) -> None:
        self._search = jax.device_put(search)
        self._box = jax.device_put(model.box)
        self._model = model
        self._setup = setup
        self._steps = programs.Stepper(search, model.box, exact=model.jacobians is not None)
        marks = history.marks_of(search, model.box, setup.budget)
        self._runs = [HostRun(int(number), marks) for number in numbers]
        self._next = 0  # the run that is served next
        self._journal: Journal | None = getattr(model, "log", None)
        self._since_a_miss = 0  # requests, counted from the first that the journal did not have

    @property
    def running(self) -> bool:
        return any(run.running for run in self._runs)

    def advance(self, seconds: float) -> None:
        """Work for about that long. Every run gets a first point in any case."""
        deadline = time.monotonic() + seconds
        self._evaluate_a_first_point()
        with compiling.until(deadline):
            while self.running and time.monotonic() < deadline and self._serve_next(deadline):
                with compiling.until(math.inf):
                    self._use_what_is_known()

    def stop(self, patient: bool) -> None:
        self._model.withdraw(patient)

    def result(self) -> Result | None:
        if not any(run.has_values for run in self._runs):
            return None
        return stack(run.result(self._model, self._setup) for run in self._runs)

    def runs(self) -> Runs:
        """A run without a state stands as one that has spent nothing."""
        return stack(
            Runs(run.state, run.history) if run.state and run.history else self._blank()
            for run in self._runs
        )

    def batches(self) -> list[Batch]:
        """The requests that are out with the model."""
        return [run.batch for run in self._runs if run.batch]

    def under_way(self) -> dict[str, np.ndarray]:
        return host_arrays.to_arrays(self._model, self._runs, self._next)

    def blank(self, result: Result | Front) -> Runs:
        """The form of the constraints is taken from the result, unless all its points failed."""
        if np.any(result.nfev != result.failed):
            self._model.reader.expect(result)
        return self._blank()

    def resume(self, stored: Stored) -> None:
        self._next = host_arrays.restore(self._model, self._runs, stored.under_way)
        for index, (state, rows) in enumerate(unstack(stored.runs)):
            run = self._runs[index]
            if state.nfev > 0 or state.running:
                run.state = state
                run.history = rows
            paid = host_arrays.paid_by(index, stored.under_way)
            if paid is not None and not stored.whole:
                host_arrays.settle(self._model, run, index, stored.result)
            if run.state is not None:
                run.state = self._planned(run.state)
            if paid is not None and stored.whole:
                self._ask_again(run, paid)

    def _evaluate_a_first_point(self) -> None:
        unbegun = [run for run in self._runs if run.state is None]
        for run in unbegun:
            if run.request is None:
                self._ask(run)
        for run in unbegun:
            if run.batch is not None and not run.batch.done.any():
                self._model.wait(run.batch, -math.inf, least=1)

    def _serve_next(self, deadline: float) -> bool:
        """Answer the request of the next run. Say whether its values came before the deadline."""
        run = self._runs[self._next]
        served_last = self._runs[self._next - 1]
        for each in (served_last, run):  # so the last has points out while this one is waited for
            if each.running and each.request is None:
                self._ask(each)
        if run.running:
            if not self._wait(run, deadline):
                return False
            self._tell(run)
        self._next = (self._next + 1) % len(self._runs)
        return True

    def _wait(self, run: HostRun, deadline: float) -> bool:
        if run.derivatives is not None:
            return run.derivatives.wait(deadline)
        return run.batch is None or self._model.wait(run.batch, deadline)

    def _ask(self, run: HostRun) -> None:
        request = self._request_of(run)
        misses = False  # a Jacobian that the journal lacks is no sign of another path
        if isinstance(request, Derivatives):
            room = int(self._setup.budget) - run.entered.evaluations
            run.derivatives = DerivativeRequest(self._model, request, self._model.constraints, room)
        else:
            run.batch = self._model.submit(request.wanted_points())
            misses = not run.batch.done.all()
        if self._since_a_miss > 0 or misses:
            self._since_a_miss += 1
        run.request = request

    def _ask_again(self, run: HostRun, paid: np.ndarray) -> None:
        """The points that were done are remembered by now, but this request still pays for them."""
        self._ask(run)
        if run.batch is not None and paid.shape == run.batch.paid.shape:
            run.batch.paid = paid

    def _request_of(self, run: HostRun) -> Request:
        if run.state is None:
            return Points(self._setup.x0_first(self._first_points(run)))
        if run.idle % IDLE == IDLE - 1 and (unseen := self._unseen(run.state)) is not None:
            return unseen
        return self._steps.request(_turn(run.state), run.state)

    def _first_points(self, run: HostRun) -> Any:
        """Until a point has worked the form of the values is unknown, so others are drawn."""
        spent = run.early.evaluations
        number = run.number if self._knows_the_form else (run.number + REDRAWN * spent) % 2**31
        points = np.asarray(programs.first_points(self._search, self._box, self._setup, number))
        count = min(int(self._setup.opening), max(int(self._setup.budget) - spent, 0))
        if self._journal is None:
            return points[:, -count:]
        return self._with_the_best_known(self._journal, points, count)

    def _with_the_best_known(self, journal: Journal, points: np.ndarray, count: int) -> np.ndarray:
        """The journal's best rows take the places of drawn points. `x0` comes last, and stays."""
        members = points.shape[1]
        given = 0 if self._setup.x0 is None else min(self._setup.x0.shape[1], count)
        known = recall.best_points(self._model, journal.others(), members - given)
        fresh = max(count - known.shape[1], given)
        return np.concatenate([known, points[:, members - fresh :]], axis=1)

    def _unseen(self, state: State) -> Points | None:
        """Points of a small space that nothing has asked for, as far as the budget has room."""
        box = self._model.box
        parts = steps.parts_of(self._search, state.schedule, exact=False)
        room = int(state.ledger.budget - state.nfev) - parts[_turn(state)].cost(box)
        unseen: Any = recall.unseen(self._model, min(room, parts[SEARCH].cost(box)))
        if unseen is None:
            return None
        if not self._model.constraints.further:
            return Points(unseen, _UNSEEN)
        # The ledger keeps one point, and a front needs all. So they stand in for some trials.
        asked = programs.ask_for_points(SEARCH, self._search, self._box, state)
        trials = np.asarray(asked.points)[:, unseen.shape[1] :]
        return asked._replace(points=jax.device_put(np.concatenate([unseen, trials], axis=1)))

    def _tell(self, run: HostRun) -> None:
        bill = run.bill
        if run.state is None and self._draws_again(run, bill):
            run.write_off()
            return
        state = self._planned(self._after_the_request(run, bill))
        if run.derivatives is not None:
            run.derivatives.mark_as_charged()
        idle = 0 if bill.evaluations else run.idle + 1
        run.move_to(programs.ended(state) if idle >= STALE else state, idle)

    def _draws_again(self, run: HostRun, bill: Count) -> bool:
        """Whether all first points have failed, and the budget allows more."""
        affordable = run.early.plus(bill).evaluations < int(self._setup.budget)
        return not self._knows_the_form and bill.evaluations > 0 and affordable

    def _after_the_request(self, run: HostRun, bill: Count) -> State:
        if run.derivatives is not None:
            return self._after_derivatives(run, bill)
        assert isinstance(run.request, Points) and run.batch is not None
        values: Any = run.batch.values(self._model.reader.rows)
        if run.state is None:
            points, values = map(self._setup.x0_last, (run.request.points, values))
            first = First(points, values, *bill.plus(run.early))
            return self._begun(run.number, first)
        if run.request.notes is _UNSEEN:
            best = self._model.constraints.order(values)[:1]
            point = run.request.points[:, best]
            ledger = run.state.ledger.enter_on_host(point, values[:, best], *bill)
            return run.state._replace(ledger=ledger)
        values = run.request.padded(values)
        return self._steps.tell(_turn(run.state))(run.state, run.request, values, *bill)

    def _begun(self, number: int, first: First) -> State:
        """While `begin` is compiled, the first plan is traced."""
        arguments = *self._beginning(number), first
        form = programs.begin.compiled(arguments).outputs
        if form.schedule.parts:
            self._steps.plan.expect(form)
        return programs.begin(*arguments)

    def _after_derivatives(self, run: HostRun, bill: Count) -> State:
        """Any points that were evaluated for them go to the ledger alone."""
        assert run.state is not None and run.derivatives is not None
        state = run.state
        if run.batches:
            best = run.best_of_the_request(self._model)
            state = state._replace(ledger=state.ledger.enter_on_host(*best, 0, bill.failed))
        tell = self._steps.tell(_turn(state))
        return tell(state, run.request, run.derivatives.answer, bill.evaluations, 0)

    def _use_what_is_known(self) -> None:
        strayed = self._since_a_miss > len(self._runs) or not self.running
        if self._journal is not None and self._journal.unreplayed and strayed:
            self._start_again(self._journal)
        elif (best := recall.best_if_exhausted(self._model)) is not None:
            self._end_at(*best)

    def _start_again(self, journal: Journal) -> None:
        """The runs have left the journal's path. They share its cost, and begin at its best."""
        for run in self._runs:
            self._wait(run, math.inf)
        rows = journal.give_up_replay()
        journal.add_known(self._model.memory or {})
        budget = int(self._setup.budget)
        for index, run in enumerate(self._runs):
            share = rows[index :: len(self._runs)]
            unreplayed = Count(len(share), sum(evaluation.failed for evaluation in share))
            spent = run.entered.plus(run.bill).plus(unreplayed)
            early = Count(min(spent.evaluations, budget), min(spent.failed, budget))
            self._runs[index] = HostRun(run.number, run.marks, early=early)

    def _end_at(self, point: np.ndarray, values: np.ndarray) -> None:
        """Every point of the space is known, and this is the best."""
        for run in self._runs:
            if run.state is not None:
                ledger = run.state.ledger.enter_on_host(point, values, *run.bill)
                run.move_to(programs.ended(run.state._replace(ledger=ledger)), run.idle)

    @property
    def _knows_the_form(self) -> bool:
        return self._model.reader.knows_the_form

    def _planned(self, state: State) -> State:
        return self._steps.plan(state) if _turn(state) == PLAN else state

    def _beginning(self, number: int) -> tuple[Any, ...]:
        """The arguments of `steps.begin`, but for the first points."""
        schedule = self._search.schedule(self._model)
        return self._search, schedule, self._box, self._model.constraints, self._setup, number

    def _blank(self) -> Runs:
        box = self._model.box
        members = self._search.shape(box.dimension)[1]
        points: Any = np.zeros((box.dimension, members), box.lower.dtype)
        values: Any = np.zeros((self._model.constraints.count + 1, members), box.lower.dtype)
        shapes = jax.eval_shape(steps.begin, *self._beginning(0), First(points, values, 0, 0))
        state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        return Runs(state, history.first_history(state.ledger))


def _turn(state: State) -> int:
    return int(np.asarray(state.turn))  # far quicker than JAX's own `int`
