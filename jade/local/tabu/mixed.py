"""Tabu search over the discrete variables y, with a solve of the continuous ones x for each choice.

    min_y φ(y),   where φ(y) = min_x f(x, y) subject to the constraints.

Each value of φ costs a local solve, so `shortlist.py` picks the few assignments that get one.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.parts import Part, Run, nested
from jade.core.scores import beats
from jade.local.method import Bill, Method, Needs, Outcome, Start, Survey, Verdict
from jade.local.tabu.discrete import TabuSearch
from jade.local.tabu.shortlist import hand_over
from jade.local.tabu.tabu_state import HANDING_OVER, WAITING, TabuState, Visit
from jade.support.trees import choose

_TABU = TabuSearch(mixed=True)


class MixedState(NamedTuple):
    continuous: Any  # the state of the method for the continuous variables
    discrete: TabuState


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
        return MixedState(continuous=continuous, discrete=_TABU.open(run, points, values))

    def prepare(
        self, run: Run, now: MixedState, survey: Survey, solves: Array
    ) -> tuple[MixedState, Needs]:
        continuous, needs = self.continuous.prepare(run, now.continuous, survey, solves)
        return now._replace(continuous=continuous), needs

    def restart(self, run: Run, before: MixedState, start: Start) -> MixedState:
        continuous = self.continuous.restart(run, before.continuous, start)
        return MixedState(
            continuous=continuous, discrete=_TABU.restart(run, before.discrete, start)
        )

    def outcome(self, now: MixedState) -> Outcome:
        """That of the last continuous solve."""
        return self.continuous.outcome(now.continuous)

    def take_stock(
        self, run: Run, now: MixedState, survey: Survey, bill: Bill
    ) -> tuple[MixedState, Verdict]:
        """Give the tabu search the end of a solve, and begin the next if it asks for one."""
        waited = now.discrete.phase == WAITING
        discrete = choose(waited, _after_solve(run, now.discrete, self.outcome(now)), now.discrete)
        solves_again = discrete.phase == HANDING_OVER
        discrete = discrete._replace(phase=jnp.where(solves_again, WAITING, discrete.phase))
        discrete, verdict = _TABU.take_stock(run, discrete, survey, bill)

        settled, inner = self.continuous.take_stock(run, now.continuous, survey, bill)
        start = Start(discrete.shortlist.chosen, survey, warm=True)
        solving = self.continuous.restart(run, now.continuous, start)
        continuous = choose(verdict.ended, settled, now.continuous)
        continuous = choose(solves_again, solving, continuous)
        after = MixedState(continuous=continuous, discrete=discrete)
        return after, verdict._replace(weight=inner.weight)


def _after_solve(run: Run, now: TabuState, outcome: Outcome) -> TabuState:
    """Count the solved point as a neighbour. The first that improves ends the round."""
    solved = Visit(
        point=outcome.point,
        values=outcome.values,
        multipliers=jnp.nan_to_num(outcome.multipliers),
        score=now.score(run, outcome.values),
    )
    best = choose(beats(now.best_neighbour.score, solved.score), now.best_neighbour, solved)
    improved = beats(solved.score, now.current.score)
    return hand_over(run, now._replace(best_neighbour=best, left=jnp.where(improved, 0, now.left)))
