"""Tabu search over the discrete variables, with a solve of the continuous ones for each choice."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from jade.core.parts import Part, Run, nested
from jade.local.method import Bill, Method, Needs, Outcome, Start, Survey, Verdict
from jade.local.tabu.discrete import TabuSearch
from jade.local.tabu.walk import Walk
from jade.support.trees import choose

_TABU = TabuSearch(mixed=True)


class MixedState(NamedTuple):
    continuous: Any  # the state of the method for the continuous variables
    discrete: Walk


@dataclass(frozen=True)
class MixedSearch(Method[MixedState]):
    """The two methods take turns, and the search ends when the tabu search does."""

    continuous: Method[Any]

    @property
    def parts(self) -> tuple[Part[MixedState], ...]:
        return (
            *nested(
                self.continuous.parts,
                get=lambda now: now.continuous,
                put=lambda now, own: now._replace(continuous=own),
            ),
            *nested(
                _TABU.parts,
                get=lambda now: now.discrete,
                put=lambda now, own: now._replace(discrete=own),
            ),
        )

    def open(self, run: Run, points: Array, values: Array) -> MixedState:
        continuous = self.continuous.open(run, points, values)
        return MixedState(continuous, _TABU.open(run, points, values))

    def prepare(
        self, run: Run, now: MixedState, survey: Survey, solves: Array
    ) -> tuple[MixedState, Needs]:
        continuous, needs = self.continuous.prepare(run, now.continuous, survey, solves)
        return now._replace(continuous=continuous), needs

    def restart(self, run: Run, before: MixedState, start: Start) -> MixedState:
        continuous = self.continuous.restart(run, before.continuous, start)
        return MixedState(continuous, _TABU.restart(run, before.discrete, start))

    def outcome(self, now: MixedState) -> Outcome:
        """That of the last continuous solve."""
        return self.continuous.outcome(now.continuous)

    def take_stock(
        self, run: Run, now: MixedState, survey: Survey, bill: Bill
    ) -> tuple[MixedState, Verdict]:
        discrete, solves_again, origin = _TABU.resume(run, now.discrete, self.outcome(now))
        discrete, verdict = _TABU.take_stock(run, discrete, survey, bill)
        settled, inner = self.continuous.take_stock(run, now.continuous, survey, bill)
        solving = self.continuous.restart(run, now.continuous, Start(origin, survey, warm=True))
        continuous = choose(verdict.ended, settled, now.continuous)
        continuous = choose(solves_again, solving, continuous)
        return MixedState(continuous, discrete), verdict._replace(weight=inner.weight)
