"""What local solves have cost and earned, and so how much of the budget they deserve."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.parts import Run
from jade.core.scores import Score, beats
from jade.support.trees import choose, namespace

MOST_SHARE = 0.85


class Account(NamedTuple):
    spent: Array  # evaluations, by the solves that have ended
    solves: Array
    doubt: Array  # how often, lately, a solve has told nothing that the population had not
    paid_at: Array  # `nfev` when one last improved the best point
    polished: Score  # the best point from which a local solve has nothing to gain
    optimum: Score  # the best point that is known to be a local optimum, if `confirmed`
    confirmed: Array
    began: Array  # `nfev` when the solve under way began; 0 when there is none
    before: Score  # the best at that time
    from_best: Array
    jumped: Array  # whether it began with jumps; once it has ended, whether they paid

    @staticmethod
    def empty() -> "Account":
        worst, zero, no = Score(*jnp.full(2, jnp.inf, float)), jnp.zeros((), int), jnp.array(False)
        return Account(zero, zero, jnp.zeros(()), zero, worst, worst, no, zero, worst, no, no)

    def deserves(self, run: Run, least: float) -> Array:
        """The share falls to `least` as solves stop beating the population, or their gains age."""
        nfev = run.nfev.astype(float)
        recent = jnp.minimum(4 * self.paid_at.astype(float) / nfev, 1)
        hope = jnp.where(run.ledger.best.violation > 0, 1, (1 - self.doubt) * recent)
        return self.spent.astype(float) <= (least + (MOST_SHARE - least) * hope) * nfev

    def unpolished(self, run: Run) -> Array:
        return beats(run.ledger.best, self.polished)

    def opened(self, run: Run, from_best: Array, jumped: Array) -> "Account":
        return self._replace(
            began=run.nfev, before=run.ledger.best, from_best=from_best, jumped=jumped
        )

    def confirming(self, found: Score, optimal: Array) -> "Account":
        new = optimal & (found.violation == 0) & (~self.confirmed | beats(found, self.optimum))
        return self._replace(
            optimum=choose(new, found, self.optimum), confirmed=self.confirmed | new
        )

    def paid(self, run: Run) -> Array:
        """Whether the solve under way has improved the best point."""
        return clearly_beats(run.ledger.best, self.before)

    def settled(self, run: Run, found: Score, leader: Score, weight: Array) -> "Account":
        """Close a solve that `found` this, while the population's best is `leader`."""
        best, paid = run.ledger.best, self.paid(run)
        news = clearly_beats(self.before, found) & clearly_beats(found, leader)
        useful = paid | (news & (found.violation == 0))
        return self._replace(
            spent=self.spent + weight * (run.nfev - self.began),
            solves=self.solves + 1,
            doubt=self.doubt + 0.2 * (jnp.where(useful, 0.0, 1.0) - self.doubt),
            paid_at=jnp.where(paid, run.nfev, self.paid_at),
            polished=choose(self.from_best | beats(best, self.before), best, self.polished),
            began=jnp.zeros_like(self.began),
            jumped=self.jumped & paid,
        )

    @property
    def least_confirmed(self) -> Array:
        """The objective down to which a point is, but for rounding, that local optimum."""
        xp = namespace(self)
        fun = xp.where(self.confirmed, self.optimum.fun, 0)
        digits = float(np.finfo(fun.dtype).eps) ** 0.5
        return xp.where(self.confirmed, fun - digits * (abs(fun) + digits), np.inf)


def clearly_beats(a: Score, b: Score) -> Array:
    digits = np.finfo(a.fun.dtype).eps ** 0.4
    lower = a.fun + digits * (abs(a.fun) + digits) < b.fun
    return (a.violation < 0.9 * b.violation) | ((a.violation == 0) & lower)
