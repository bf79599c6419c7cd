"""What local solves have cost and earned, and so how much of the budget they deserve.

The rule is Jade's own. Local solves may go on while

    spent ≤ (least + (MOST_SHARE − least) · hope) · nfev,   hope = (1 − doubt) · recency.

The doubt is a moving average of how often a solve was of no use. The recency falls from 1 as the
last gain of a local solve ages. While no point is feasible, the hope is 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.parts import Run
from jade.core.scores import Score, beats
from jade.local.method import Bill, Verdict
from jade.support.trees import choose, namespace

MOST_SHARE = 0.85  # of the evaluations so far
FRESH_FOR = 4  # a gain counts in full until the run has spent so many times as much as then
DOUBT_RATE = 0.2  # the weight of the last solve in the doubt
CLEARLY_LESS = 0.9  # of a violation


class Attempt(NamedTuple):
    """How the solve under way began."""

    began: Array  # `nfev` at that time; 0 when there is no solve
    before: Score  # of the run's best point at that time
    from_best: Array  # whether it began at that point
    jumped: Array  # whether it began with jumps; once it has ended, whether they paid
    independent: Array  # whether its start owes nothing to the best point

    @staticmethod
    def none() -> "Attempt":
        no = jnp.array(False)
        return Attempt(jnp.zeros((), int), _worst(), from_best=no, jumped=no, independent=no)

    def bill(self, run: Run) -> Bill:
        return Bill(run.nfev - self.began, clearly_beats(run.ledger.best, self.before))

    def ended(self, bill: Bill) -> "Attempt":
        return self._replace(began=jnp.zeros_like(self.began), jumped=self.jumped & bill.improved)


class Account(NamedTuple):
    spent: Array  # evaluations, by the solves that have ended
    solves: Array  # how many have ended
    doubt: Array  # how often, lately, a solve has told nothing that the population had not
    paid_at: Array  # `nfev` when one last improved the best point
    polished: Score  # of the best point from which a local solve has nothing to gain
    optimum: Score  # of the best point that is known to be a local optimum, if `confirmed`
    confirmed: Array

    @staticmethod
    def empty() -> "Account":
        zero = jnp.zeros((), int)
        worst = _worst()
        return Account(
            spent=zero,
            solves=zero,
            doubt=jnp.zeros(()),
            paid_at=zero,
            polished=worst,
            optimum=worst,
            confirmed=jnp.array(False),
        )

    def deserves(self, run: Run, least: float) -> Array:
        """Whether local solves are within their share, which is at least `least`."""
        nfev = run.nfev.astype(float)
        recency = jnp.minimum(FRESH_FOR * self.paid_at.astype(float) / nfev, 1)
        hope = jnp.where(run.ledger.best.violation > 0, 1, (1 - self.doubt) * recency)
        return self.spent.astype(float) <= (least + (MOST_SHARE - least) * hope) * nfev

    def unpolished(self, run: Run) -> Array:
        """Whether the best point is newer than the last local solve from it."""
        return beats(run.ledger.best, self.polished)

    def is_confirmed(self, run: Run) -> Array:
        """Whether the best point is known to be a local optimum."""
        return run.ledger.best.fun >= self.least_confirmed

    def charged(self, evaluations: int) -> "Account":
        return self._replace(spent=self.spent + evaluations)

    def confirming(self, found: Score, optimal: Array) -> "Account":
        """Note a point that may be a local optimum."""
        new = optimal & (found.violation == 0) & (~self.confirmed | beats(found, self.optimum))
        return self._replace(
            optimum=choose(new, found, self.optimum), confirmed=self.confirmed | new
        )

    def settled(
        self, run: Run, attempt: Attempt, bill: Bill, verdict: Verdict, leader: Score
    ) -> "Account":
        """Close a solve, while the best member of the population has the score `leader`.

        A solve was of use if it improved the best point, or found another feasible optimum that
        is better than the population knows.
        """
        best = run.ledger.best
        found = verdict.found
        another = clearly_beats(attempt.before, found) & clearly_beats(found, leader)
        useful = bill.improved | (another & (found.violation == 0))
        ends_at_best = attempt.from_best | beats(best, attempt.before)
        return self._replace(
            spent=self.spent + verdict.weight * bill.evaluations,
            solves=self.solves + 1,
            doubt=self.doubt + DOUBT_RATE * (jnp.where(useful, 0.0, 1.0) - self.doubt),
            paid_at=jnp.where(bill.improved, run.nfev, self.paid_at),
            polished=choose(ends_at_best, best, self.polished),
        )

    @property
    def least_confirmed(self) -> Array:
        """The objective down to which a point is, but for rounding, that local optimum."""
        xp = namespace(self)
        fun = xp.where(self.confirmed, self.optimum.fun, 0)
        return xp.where(self.confirmed, less_rounding(fun), np.inf)


def less_rounding(fun: Array) -> Array:
    """The lowest objective that agrees with `fun` in the first half of its digits."""
    half_the_digits = float(np.finfo(fun.dtype).eps) ** 0.5
    return fun - half_the_digits * (abs(fun) + half_the_digits)


def clearly_beats(a: Score, b: Score) -> Array:
    """Whether `a` is better by more than two solves that end at one optimum can differ."""
    resolution = np.finfo(a.fun.dtype).eps ** 0.4
    lower = a.fun + resolution * (abs(a.fun) + resolution) < b.fun
    return (a.violation < CLEARLY_LESS * b.violation) | ((a.violation == 0) & lower)


def _worst() -> Score:
    return Score(*jnp.full(2, jnp.inf, float))
