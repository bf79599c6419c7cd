"""One run of a model on the host: its state, the request that it has out, and what that costs."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jade.core.ledger import Ledger
from jade.core.parts import Request
from jade.drivers import history, steps
from jade.drivers.steps import Setup, State
from jade.models import HostModel
from jade.models.host import recall
from jade.models.host.derivative_request import DerivativeRequest
from jade.models.host.host_model import Batch
from jade.result import History, Result


class Count(NamedTuple):
    evaluations: int = 0
    failed: int = 0  # how many of those

    def plus(self, other: "Count") -> "Count":
        return Count(self.evaluations + other.evaluations, self.failed + other.failed)


@dataclass
class HostRun:
    number: int
    marks: Any  # of its history
    state: State | None = None  # there is none until its first points are evaluated
    history: History | None = None
    request: Request | None = None
    batch: Batch | None = None  # the points of that request, on their way through the model
    derivatives: DerivativeRequest | None = None  # in its place, if it is for a Jacobian
    early: Count = Count()  # noqa: RUF009  # spent before it had a state
    idle: int = 0  # requests in a row that asked for nothing but known points

    @property
    def running(self) -> bool:
        return self.state is None or bool(np.asarray(self.state.running))

    @property
    def has_values(self) -> bool:
        """Whether any point has been evaluated."""
        begun = self.batch is not None and bool(self.batch.done.any())
        return self.state is not None or self.early.evaluations > 0 or begun

    @property
    def bill(self) -> Count:
        """What the request under way has cost so far."""
        out = self.batch or self.derivatives
        return Count() if out is None else Count(*out.bill)

    @property
    def batches(self) -> list[Batch]:
        """All the points of the request under way."""
        if self.derivatives is not None:
            return self.derivatives.batches
        return [] if self.batch is None else [self.batch]

    @property
    def entered(self) -> Count:
        """What the requests that have ended have cost."""
        if self.state is None:
            return self.early
        return Count(int(self.state.nfev), int(self.state.ledger.failed))

    def move_to(self, state: State, idle: int = 0) -> None:
        """End the request. It is one statement, so Ctrl-C finds the run before or after it."""
        rows = self._history_with(state.ledger)
        ended = {"request": None, "batch": None, "derivatives": None}
        vars(self).update(ended, state=state, history=rows, idle=idle, early=Count())

    def write_off(self) -> None:
        """End a first request that has given no state, and keep its cost."""
        vars(self).update(early=self.early.plus(self.bill), request=None, batch=None)

    def result(self, model: HostModel, setup: Setup) -> Result:
        """The best so far, with what has come back of the request under way."""
        point, values = self.best_of_the_request(model)
        confirmed: Any = np.inf
        evidence = None
        if self.state is None:
            ledger = Ledger.empty(point[:, 0], setup.budget, setup.target, model.constraints)
        else:
            ledger = self.state.ledger
            confirmed = steps.confirmed(self.state)
            evidence = steps.evidence(self.state)
        ledger = ledger.enter_on_host(point, values, *self.bill.plus(self.early))
        rows = self._history_with(ledger)
        result = ledger.result(model.box, rows, self.running, confirmed, evidence)
        result = result._replace(x=model.as_evaluated(np.asarray(ledger.point)))
        return _proved(result) if recall.best_if_exhausted(model) else result

    def best_of_the_request(self, model: HostModel) -> tuple[np.ndarray, np.ndarray]:
        """A point (D, 1) and its values, which are NaN if none is done."""
        rows = model.constraints.count + 1
        if not self.batches:
            corner = np.asarray(model.box.lower)[:, None]
            return corner, np.full((rows, 1), np.nan, corner.dtype)
        points = np.concatenate([batch.points for batch in self.batches]).T
        values = np.concatenate([batch.values(rows) for batch in self.batches], axis=1)
        any_done = any(batch.done.any() for batch in self.batches)
        best = model.constraints.order(values)[:1] if any_done else [0]
        return points[:, best], values[:, best]

    def _history_with(self, ledger: Ledger) -> History:
        now = History(
            nfev=np.asarray(ledger.nfev),  # type: ignore[arg-type]
            fun=np.asarray(ledger.values)[0],
            violation=np.asarray(ledger.best.violation),  # type: ignore[arg-type]
        )
        if self.history is None:
            return History._make(np.full(history.ROWS, part) for part in now)
        return history.record(self.history, now, self.marks)


def _proved(result: Result) -> Result:
    """The result of a run that knows every point of its space."""
    assert result.evidence is not None
    evidence = result.evidence._replace(exhausted=np.asarray(True))  # type: ignore[arg-type]
    return result._replace(converged=result.feasible, evidence=evidence)
