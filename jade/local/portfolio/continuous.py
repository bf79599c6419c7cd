"""A solve of the continuous variables, by the method that suits the model."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.parts import Memories, Part, Run, Traits
from jade.local import noise
from jade.local.evolution_strategy import Strategy
from jade.local.method import Method, Outcome, Survey, kinds_of
from jade.local.sqp.sqp import SQP
from jade.local.trust_region.region import TrustRegion
from jade.support.trees import choose

DENSE_ENTRIES = 130_000  # SQP holds a (constraints + D) × D matrix
MOST_FOR_SURROGATES = 40  # variables
SLOWNESS = 20  # a step on surrogates counts as so many evaluations of a compiled model

SLOPES, SAMPLES, SURROGATES = range(3)


def is_dense(model: Traits) -> bool:
    return (model.constraints.count + model.box.dimension) * model.box.dimension <= DENSE_ENTRIES


class Choice(NamedTuple):
    kinds: Array  # of the constraints
    method: Array  # of the solve under way, or the last
    checked: Array  # whether differences have been tried on the surrogates' answer
    owed: Array  # evaluations, to the evolution strategy


@dataclass(frozen=True)
class Descent:
    """By slopes. Where those are in doubt, by surrogates at first, and always if there is noise.

    Solves that crawl, or end in no local optimum, earn the evolution strategy a turn.
    """

    methods: tuple[Method[Any], ...]  # by `SLOPES`, `SAMPLES` and `SURROGATES`, or the first few
    exact: bool  # whether the model has derivatives, useful or not
    workers: int

    @staticmethod
    def of(model: Traits) -> "Descent | None":
        if model.box.discrete.all():
            return None
        if not is_dense(model):
            from jade.local.lagrangian import AugmentedLagrangian  # optax is slow to import

            return Descent((AugmentedLagrangian(),), True, 1) if model.supports("reverse") else None
        exact = model.supports("forward") or model.supports("reverse")
        methods: list[Method[Any]] = [SQP()]
        if not exact or model.rough:
            small = model.box.dimension <= MOST_FOR_SURROGATES
            methods += [Strategy(model.workers), *[TrustRegion(model.workers)] * small]
        return Descent(tuple(methods), exact, model.workers)

    @property
    def doubtful(self) -> bool:
        return len(self.methods) > 1

    @property
    def parts(self) -> tuple[Part[Any], ...]:
        parts = (part for method in self.methods for part in method.parts)
        return (*[noise.Measure()] * self.doubtful, *parts)

    def open(self, run: Run, points: Array, values: Array) -> Memories:
        memories = {method.name: method.open(run, points, values) for method in self.methods}
        choice = Choice(kinds_of(run, values), jnp.int32(SLOPES), jnp.array(False), jnp.zeros(()))
        return memories | {"descent": choice, "noise": noise.Noise.unknown(run)}

    def survey(self, memories: Memories) -> Survey:
        level = memories["noise"].level if self.doubtful else jnp.zeros(())
        return Survey(memories["descent"].kinds, level)

    def choose(self, run: Run, memories: Memories) -> tuple[Memories, Array]:
        """Pick the method of the next solve, and say whether that must begin at the best point."""
        before, checks, method = memories["descent"], jnp.array(False), jnp.int32(SLOPES)
        if not self.doubtful:
            return memories, checks
        if len(self.methods) > SURROGATES:
            opening, noisy = run.generation == 0, memories["noise"].level > 0
            again = before.method == SURROGATES
            checks = ~opening & ~noisy & again & ~before.checked
            modelled = (opening | noisy | (self.workers > 1)) & ~checks
            modelled &= ~(self.exact & again)  # they take turns, in case slopes do help
            method = jnp.where(modelled, SURROGATES, method)
        samples = (before.owed > 0) & ~checks
        after = before._replace(
            method=jnp.where(samples, SAMPLES, method), checked=before.checked | checks
        )
        return memories | {"descent": after}, checks | (samples & self._at_the_best(run, memories))

    def listens(self, run: Run, memories: Memories) -> Array:
        """Whether the noise is to be measured first: once, before any differences are taken."""
        unknown = ~memories["noise"].measured & (memories["descent"].method == SLOPES)
        return unknown & run.ledger.affords(noise.POINTS)

    def start(self, run: Run, memories: Memories, origin: Array) -> Memories:
        survey, chosen = self.survey(memories), memories["descent"].method
        started = {m.name: m.restart(run, memories[m.name], origin, survey) for m in self.methods}
        if not self.doubtful:
            return memories | started
        known = self._at_the_best(run, memories) & jnp.all(origin == run.ledger.point)
        basis = jnp.where(known, memories[SQP.name].basis, 0)
        started[Strategy.name] = Strategy().along(run, started[Strategy.name], basis)
        return memories | {
            m.name: choose(chosen == number, started[m.name], m.stop(started[m.name]))
            for number, m in enumerate(self.methods)
        }

    def again(self, run: Run, memories: Memories, origin: Array) -> Memories:
        """`start`, after a few discrete variables have moved."""
        started = self.start(run, memories, origin)
        return started | {SQP.name: SQP().nearby(started[SQP.name], memories[SQP.name])}

    def outcome(self, memories: Memories) -> Outcome:
        outcome, *others = (method.outcome(memories[method.name]) for method in self.methods)
        for number, other in enumerate(others, 1):
            outcome = choose(memories["descent"].method == number, other, outcome)
        return outcome

    def settled(self, run: Run, memories: Memories, cost: Array, paid: Array) -> Memories:
        """A solve that improves the best point counts for a quarter of its `cost`."""
        if not self.doubtful:
            return memories
        now, size = memories["descent"], run.box.dimension
        crawled = cost > (30 + 3 * size) * (size + 2)  # differences err most in a narrow valley
        vain = (run.generation > 0) & (crawled | ~self.outcome(memories).optimal)
        cost = jnp.where(paid, 0.25, 1) * cost.astype(float)
        change = jnp.where(now.method == SAMPLES, -cost, jnp.where(vain, cost, 0))
        return memories | {"descent": now._replace(owed=now.owed + change)}

    def weight(self, memories: Memories) -> Array:
        """What each evaluation of the last solve counts as."""
        return jnp.where(self.exact & (memories["descent"].method == SURROGATES), SLOWNESS, 1)

    def _at_the_best(self, run: Run, memories: Memories) -> Array:
        """Whether SQP has last ended about as low as the best point, and so knows its valley."""
        sqp, best = memories[SQP.name], run.ledger.values[0]
        near = abs(sqp.values[0] - best) <= 1e-3 * abs(best)
        return near & sqp.basis.any()
