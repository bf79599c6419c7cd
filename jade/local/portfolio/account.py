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
from jade.support.trees import choose

MOST_SHARE = 0.85  # of the evaluations so far
FRESH_FOR = 4  # a gain counts in full until the run has spent so many times as much as then
DOUBT_RATE = 0.2  # the weight of the last solve in the doubt
FIRST_LOOK = 300  # evaluations per variable, in which any other optimum is worth finding
CLEARLY_LESS = 0.9  # of a violation
RESOLUTION_POWER = 0.4  # of epsilon: the share of an objective by which another is clearly less
ROUNDINGS = 30  # of an objective, by which another must be less in any case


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
    least_confirmed: Array  # the objective down to which a point is a confirmed optimum

    @staticmethod
    def empty() -> "Account":
        zero = jnp.zeros((), int)
        return Account(
            spent=zero,
            solves=zero,
            doubt=jnp.zeros(()),
            paid_at=zero,
            polished=_worst(),
            least_confirmed=jnp.full((), jnp.inf, float),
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
        is_early = run.nfev < FIRST_LOOK * run.box.dimension
        is_good = (found.violation == 0) & (is_early | _outdoes(found, leader, best))
        useful = bill.improved | (another & is_good)
        ends_at_best = attempt.from_best | beats(best, attempt.before)
        return self._replace(
            spent=self.spent + verdict.weight * bill.evaluations,
            solves=self.solves + 1,
            doubt=self.doubt + DOUBT_RATE * (jnp.where(useful, 0.0, 1.0) - self.doubt),
            paid_at=jnp.where(bill.improved, run.nfev, self.paid_at),
            polished=choose(ends_at_best, best, self.polished),
        )


def clearly_beats(a: Score, b: Score, spread: Array | float = np.inf) -> Array:
    """Whether `a` is better by more than two solves that end at one optimum can differ.

    That is a share of the objective. If its `spread` over the box is smaller, it is a share of
    that, so that a constant in the objective hides no more than its rounding does.
    """
    eps = float(np.finfo(a.fun.dtype).eps)
    share = eps**RESOLUTION_POWER
    size = abs(a.fun)
    resolution = jnp.maximum(share * (jnp.minimum(size, spread) + share), ROUNDINGS * eps * size)
    lower = a.fun + resolution < b.fun
    return (a.violation < CLEARLY_LESS * b.violation) | ((a.violation == 0) & lower)


def _outdoes(found: Score, leader: Score, best: Score) -> Array:
    """Any feasible point beats a leader that is only within ε, which says little.

    So against such a leader, its objective must be nearer to the best point's than to the leader's.
    """
    return (leader.violation == 0) | (found.fun - best.fun < leader.fun - found.fun)


def _worst() -> Score:
    return Score(*jnp.full(2, jnp.inf, float))
