"""A schedule of one local solve, from the best of a run's first points."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jade.core.parts import Agenda, Part, Run, Schedule
from jade.local.method import Bill, Method, Start, Survey
from jade.support.trees import choose


@dataclass(frozen=True)
class OneSolve(Schedule):
    """It is for a search that makes no generation."""

    method: Method[Any]

    @property
    def parts(self) -> tuple[Part[Any], ...]:
        return self.method.parts

    def open(self, run: Run, points: Array, values: Array) -> Agenda[None, Any]:
        idle = self.method.open(run, points, values)
        return Agenda(None, self.method.restart(run, idle, Start.cold(run, run.ledger.point)))

    def due(self, run: Run, population: Any, agenda: Agenda[None, Any]) -> bool:
        return True

    def plan(
        self, run: Run, population: Any, agenda: Agenda[None, Any]
    ) -> tuple[Any, Agenda[None, Any]]:
        under_way = jnp.stack([part.due(agenda.work) for part in self.parts]).any()
        bill = Bill(run.nfev, improved=jnp.array(False))
        work, _ = self.method.take_stock(run, agenda.work, Survey.blank(run), bill)
        return population, Agenda(None, choose(under_way, agenda.work, work))
