"""A solve of the continuous variables, by whichever of several methods is likeliest to pay.

The choice is between roles, and the rule is Jade's own:

- Gradients, unless another rule applies.
- Surrogates for the first solves of a run, and for all of them if the model is noisy or has several
  workers. Once, gradients then check the best point, which may prove it a local optimum.
- If the first method `hands_over`, the second solve goes on from the best point: by other
  surrogates if there are any, and otherwise by gradients unless the model is noisy.
- Samples, for as many evaluations as the other roles have spent in vain.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.parts import Part, Run, nested
from jade.local.method import Bill, Method, Needs, Outcome, Profile, Role, Start, Survey, Verdict
from jade.support.trees import choose

SLOWNESS = 20  # a step on surrogates counts as so many evaluations of a compiled model
DISCOUNT = 0.25  # on the evaluations of a solve that has improved the best point
SAME_VALLEY = 1e-3  # relative gap in the objective, within which two points share their curvature

# A solve crawls if it takes more iterations than this, each of about D + 2 evaluations.
USUAL_ITERATIONS = 30
USUAL_ITERATIONS_PER_VARIABLE = 3


class PortfolioState(NamedTuple):
    states: tuple[Any, ...]  # one for each method
    chosen: Array  # the index of the method of the solve under way, or of the last
    checked: Array  # whether gradients have been tried on the surrogates' answer
    owed: Array  # evaluations, to the methods that sample


@dataclass(frozen=True)
class Portfolio(Method[PortfolioState]):
    methods: tuple[Method[Any], ...]
    exact: bool  # whether the model has derivatives, useful or not
    workers: int

    @staticmethod
    def of(kinds: Sequence[type[Method[Any]]], model: Profile) -> "Portfolio | None":
        """Of those methods that suit the model, if any does."""
        methods = tuple(method for kind in kinds if (method := kind.for_model(model)))
        return Portfolio(methods, model.exact, model.workers) if methods else None

    @property
    def parts(self) -> tuple[Part[PortfolioState], ...]:
        return tuple(
            part
            for index, method in enumerate(self.methods)
            for part in nested(method.parts, partial(_get, index), partial(_put, index))
        )

    def open(self, run: Run, points: Array, values: Array) -> PortfolioState:
        return PortfolioState(
            states=tuple(method.open(run, points, values) for method in self.methods),
            chosen=jnp.int32(0),
            checked=jnp.array(False),
            owed=jnp.zeros(()),
        )

    def prepare(
        self, run: Run, now: PortfolioState, survey: Survey, solves: Array
    ) -> tuple[PortfolioState, Needs]:
        """Choose the method."""
        if len(self.methods) == 1:
            return now, Needs()
        fits, checks = self._turn_of_surrogates(run, now, survey)
        takes_over = self._hands_over and solves == 1
        if self._hands_over and len(self._with(Role.SURROGATES)) == 1:
            fits &= jnp.logical_not(takes_over) | (survey.noise > 0)
        samples = (now.owed > 0) & ~checks
        chosen = self._next_with(Role.GRADIENTS, solves)
        chosen = jnp.where(fits, self._next_with(Role.SURROGATES, solves), chosen)
        chosen = jnp.where(samples, self._next_with(Role.SAMPLES, solves), chosen)
        # A tabu search around the first solve takes differences of its own.
        has_tabu = self._hands_over and bool(run.box.discrete.any())
        needs = Needs(
            best_point=checks | takes_over | (samples & _knows_the_valley(run, self._curved(now))),
            noise_level=(~fits & ~samples) | has_tabu,
        )
        return now._replace(chosen=chosen, checked=now.checked | checks), needs

    def restart(self, run: Run, before: PortfolioState, start: Start) -> PortfolioState:
        """All methods hear of the start, and the chosen one sets off."""
        if len(self.methods) == 1:
            return _put(0, before, self.methods[0].restart(run, before.states[0], start))
        start = start._replace(curvature=self._curvature_at(run, before, start.point))
        states = []
        for index, method in enumerate(self.methods):
            started = method.restart(run, before.states[index], start)
            states.append(choose(before.chosen == index, started, method.stop(started)))
        return before._replace(states=tuple(states))

    def outcome(self, now: PortfolioState) -> Outcome:
        outcome, *others = (each._replace(curvature=None) for each in self._outcomes(now))
        for index, other in enumerate(others, 1):
            outcome = choose(now.chosen == index, other, outcome)
        return outcome

    def take_stock(
        self, run: Run, now: PortfolioState, survey: Survey, bill: Bill
    ) -> tuple[PortfolioState, Verdict]:
        outcome = self.outcome(now)
        if self._with(Role.SAMPLES):
            now = now._replace(owed=now.owed + self._debt(run, now, outcome, bill))
        slow = self.exact and self._had(Role.SURROGATES, now)
        weight = 1 if slow is False else jnp.where(slow, SLOWNESS, 1)
        return now, Verdict(ended=True, found=outcome.score(run), weight=weight)

    @property
    def _hands_over(self) -> bool:
        return any(method.hands_over for method in self.methods)

    def _turn_of_surrogates(
        self, run: Run, now: PortfolioState, survey: Survey
    ) -> tuple[Array, Array]:
        """Whether they have the next solve, and whether gradients are to check their answer."""
        if not self._with(Role.SURROGATES):
            return jnp.array(False), jnp.array(False)
        opening = run.generation == 0
        noisy = survey.noise > 0
        had_the_last = self._had(Role.SURROGATES, now)
        checks = ~opening & ~noisy & had_the_last & ~now.checked
        fits = (opening | noisy | (self.workers > 1)) & ~checks
        if self.exact:  # they alternate with gradients, in case those do help
            fits &= jnp.logical_not(had_the_last)
        return fits, checks

    def _debt(self, run: Run, now: PortfolioState, outcome: Outcome, bill: Bill) -> Array:
        """What a solve adds to the evaluations that are owed to sampling, or takes from them."""
        size = run.box.dimension
        usual = (USUAL_ITERATIONS + USUAL_ITERATIONS_PER_VARIABLE * size) * (size + 2)
        crawled = bill.evaluations > usual  # finite differences err most in a narrow valley
        in_vain = (run.generation > 0) & (crawled | ~outcome.optimal)
        cost = jnp.where(bill.improved, DISCOUNT, 1) * bill.evaluations.astype(float)
        return jnp.where(self._had(Role.SAMPLES, now), -cost, jnp.where(in_vain, cost, 0))

    def _curvature_at(self, run: Run, now: PortfolioState, point: Array) -> Array | None:
        last = self._curved(now)
        if last is None or last.curvature is None:
            return None
        known = _knows_the_valley(run, last) & jnp.all(point == run.ledger.point)
        return jnp.where(known, last.curvature, 0)

    def _curved(self, now: PortfolioState) -> Outcome | None:
        """That of the first method that learns a curvature, which is 0 if another came after it."""
        return next((each for each in self._outcomes(now) if each.curvature is not None), None)

    def _outcomes(self, now: PortfolioState) -> list[Outcome]:
        return [method.outcome(own) for method, own in zip(self.methods, now.states, strict=True)]

    def _with(self, role: Role) -> list[int]:
        return [index for index, method in enumerate(self.methods) if method.role == role]

    def _had(self, role: Role, now: PortfolioState) -> Array | bool:
        """Whether the last solve was by a method with this role."""
        matches = [now.chosen == index for index in self._with(role)]
        return reduce(jnp.logical_or, matches) if matches else False

    def _next_with(self, role: Role, solves: Array) -> Array:
        """Methods with one role take turns. If none has it, the first method stands in."""
        indices = self._with(role) or [0]
        if len(indices) == 1:
            return jnp.int32(indices[0])
        return jnp.asarray(indices, jnp.int32)[solves % len(indices)]


@dataclass(frozen=True)
class InTurn(Portfolio):
    """Its methods have one solve each, in their order, and then the first has its turn again."""

    def prepare(
        self, run: Run, now: PortfolioState, survey: Survey, solves: Array
    ) -> tuple[PortfolioState, Needs]:
        return now._replace(chosen=(solves % len(self.methods)).astype(jnp.int32)), Needs()


def _get(index: int, now: PortfolioState) -> Any:
    return now.states[index]


def _put(index: int, now: PortfolioState, own: Any) -> PortfolioState:
    return now._replace(states=(*now.states[:index], own, *now.states[index + 1 :]))


def _knows_the_valley(run: Run, last: Outcome | None) -> Array:
    """Whether a solve has learnt a curvature, and ended about as low as the best point."""
    if last is None or last.curvature is None:
        return jnp.array(False)
    best = run.ledger.values[0]
    return (abs(last.values[0] - best) <= SAME_VALLEY * abs(best)) & last.curvature.any()
