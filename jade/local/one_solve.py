"""The schedule of a search that makes no generation: one local solve from the best first point.

A method can stop short of an optimum, as when its line search fails or its iterations run out. The
solve then begins again at the best point, until that point is confirmed as a local optimum or
further attempts gain nothing. This rule is Jade's own.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.parts import Agenda, Part, Run, Schedule
from jade.core.scores import Score
from jade.local.method import Bill, Method, Start, Survey
from jade.local.portfolio.account import clearly_beats
from jade.support.trees import choose


class Attempts(NamedTuple):
    """What the attempts at a solve have shown. Each field is a scalar."""

    ended: Array  # how many have ended
    in_vain: Array  # how many of the last, in a row, did not clearly improve the best point
    before: Score  # of the best point when the present attempt began
    confirmed: Array  # the objective down to which a point is a known local optimum, or infinity


Solving = Agenda[Attempts, Any]


@dataclass(frozen=True)
class OneSolve(Schedule):
    method: Method[Any]
    patience: int = 0  # attempts in vain, in a row, that end the solve. With 0 the first is all

    @property
    def parts(self) -> tuple[Part[Any], ...]:
        return self.method.parts

    def open(self, run: Run, points: Array, values: Array) -> Solving:
        attempts = Attempts(
            ended=jnp.int32(0),
            in_vain=jnp.int32(0),
            before=run.ledger.best,
            confirmed=jnp.full((), jnp.inf, float),
        )
        idle = self.method.open(run, points, values)
        return Agenda(attempts, self._from_the_best(run, idle, attempts))

    def due(self, run: Run, population: Any, agenda: Solving) -> bool:
        return True

    def plan(self, run: Run, population: Any, agenda: Solving) -> tuple[Any, Solving]:
        under_way = jnp.stack([part.due(agenda.work) for part in self.parts]).any()
        return population, choose(under_way, agenda, self._take_stock(run, agenda))

    def confirmed(self, agenda: Solving) -> Array:
        return agenda.record.confirmed

    def _take_stock(self, run: Run, agenda: Solving) -> Solving:
        """No part is due. Let the method go on, or begin another attempt, or leave it idle."""
        confirmed = self.method.outcome(agenda.work).least_confirmed(run, agenda.record.confirmed)
        attempts = agenda.record._replace(confirmed=confirmed)
        bill = Bill(run.nfev, improved=clearly_beats(run.ledger.best, attempts.before))
        work, verdict = self.method.take_stock(run, agenda.work, Survey.blank(run), bill)
        if not self.patience:
            return Agenda(attempts, work)
        closed = _closed(run, attempts, bill)
        converged = (run.ledger.best.violation == 0) & (run.ledger.best.fun >= closed.confirmed)
        again = verdict.ended & ~converged & (closed.in_vain < self.patience)
        work = choose(again, self._from_the_best(run, work, closed), work)
        return Agenda(choose(verdict.ended, closed, attempts), work)

    def _from_the_best(self, run: Run, work: Any, attempts: Attempts) -> Any:
        survey = Survey.blank(run)
        work, _ = self.method.prepare(run, work, survey, attempts.ended)
        return self.method.restart(run, work, Start(run.ledger.point, survey))


def _closed(run: Run, attempts: Attempts, bill: Bill) -> Attempts:
    return attempts._replace(
        ended=attempts.ended + 1,
        in_vain=jnp.where(bill.improved, 0, attempts.in_vain + 1),
        before=run.ledger.best,
    )
