"""A count of the searches that have ended at a run's best point, and of those that have not.

A search is a local solve, or a population from its start to its restart. Two searches have ended
at the same point if their objectives agree, so optima of equal value count as one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.parts import Run
from jade.core.scores import Score
from jade.local.noise import Noise
from jade.local.portfolio.account import clearly_beats
from jade.result import Evidence
from jade.support.trees import choose

FEW_FAILURES = 3  # so many may occur among searches that still count as unanimous

NOISE_MARGIN = 10  # times the noise, by which two solves that end at one optimum may differ
MOST_DOUBTFUL_NOISE = 1e-3  # as a share of the objective


class Tally(NamedTuple):
    """Each field is a scalar."""

    spread: Array  # of the objective among the first points
    best: Score  # of the run's best point, when it last clearly improved
    found_at: Array  # `nfev` at that time
    since: Array  # searches that have ended since then
    arrivals: Array  # those of them that ended at that point, wherever they began
    hits: Array  # the arrivals, after the first, that began independently of that point
    misses: Array  # searches of the whole run that have ended at a worse local optimum
    failures: Array  # those that have ended at a worse point that is not known to be one
    population_there: Array  # whether the population's leader was at the best point, when last seen
    sufficient: Array  # whether the run has stopped on this evidence

    @staticmethod
    def empty(objectives: Array) -> "Tally":
        """For a run whose first points have these `objectives`, or NaN."""
        zero = jnp.zeros((), int)
        spread = jnp.nanmax(objectives) - jnp.nanmin(objectives)
        return Tally(
            spread=jnp.where(spread > 0, spread, jnp.inf),
            best=Score(*jnp.full(2, jnp.inf, float)),
            found_at=zero,
            since=zero,
            arrivals=zero,
            hits=zero,
            misses=zero,
            failures=zero,
            population_there=jnp.array(False),
            sufficient=jnp.array(False),
        )

    @property
    def unanimous(self) -> Array:
        """Whether no search has shown another optimum, and few have failed."""
        return (self.misses == 0) & (self.failures <= FEW_FAILURES)

    @property
    def evidence(self) -> Evidence:
        return Evidence(
            hits=self.arrivals,
            misses=self.misses + self.failures,
            sufficient=self.sufficient,
            exhausted=self.arrivals < 0,  # only a driver that remembers its points can know
        )

    def brought_up_to_date(self, run: Run, noise: Array | float = 0.0) -> "Tally":
        """If the best point has clearly improved, the searches that ended at the last one missed.

        Objectives that differ by no more than `noise` count as the same, here and below.
        """
        zero = jnp.zeros_like(self.hits)
        afresh = self._replace(
            best=run.ledger.best,
            found_at=run.nfev,
            since=zero,
            arrivals=zero,
            hits=zero,
            misses=self.misses + self.arrivals,
        )
        return choose(self.surely_beats(run.ledger.best, self.best, noise), afresh, self)

    def counting(
        self, found: Score, optimal: Array, independent: Array, noise: Array | float = 0.0
    ) -> "Tally":
        """Enter a search that has ended with the score `found`."""
        arrived = self._is_the_best(found, noise)
        missed = ~arrived & optimal & (found.violation == 0)
        return self._replace(
            since=self.since + 1,
            arrivals=self.arrivals + arrived,
            hits=self.hits + (arrived & independent & (self.arrivals > 0)),
            misses=self.misses + missed,
            failures=self.failures + (~arrived & ~missed),
        )

    def watching(self, leader: Score, noise: Array | float = 0.0) -> "Tally":
        """Enter a hit if the population, which no local solve guides, has reached the best."""
        there = self._is_the_best(leader, noise)
        hit = there & ~self.population_there & (self.arrivals > 0)
        return self._replace(
            arrivals=self.arrivals + hit, hits=self.hits + hit, population_there=there
        )

    def surely_beats(self, a: Score, b: Score, noise: Array | float = 0.0) -> Array:
        return clearly_beats(a._replace(fun=a.fun + noise), b, self.spread)

    def _is_the_best(self, found: Score, noise: Array | float) -> Array:
        """Noise can also make the best point seem infeasible."""
        as_good = (found.violation == 0) & ~self.surely_beats(self.best, found, noise)
        return as_good | (abs(found.fun - self.best.fun) < noise)


def noise_in_the_objective(run: Run, measured: Noise | None, multipliers: Array) -> Array | float:
    """By how much noise may move an optimum's value: ε₀ + Σ |λᵢ| εᵢ, with a margin.

    That sum is capped, since a failed solve has huge multipliers, and a step can pass for noise.
    """
    if measured is None:
        return 0.0
    is_noisy = measured.levels > 0
    certain = jnp.where(is_noisy[0], measured.sizes[0], 0)
    weights = jnp.concatenate([jnp.ones(1), abs(multipliers)])
    possible = jnp.sum(weights * jnp.where(is_noisy, measured.first_sizes, 0))
    most = MOST_DOUBTFUL_NOISE * abs(run.ledger.best.fun)
    noise = jnp.maximum(NOISE_MARGIN * certain, jnp.fmin(NOISE_MARGIN * possible, most))
    return jnp.nan_to_num(noise, posinf=0)
