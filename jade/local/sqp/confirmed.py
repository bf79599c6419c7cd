"""SQP with the confirmation of `confirmation.py`: the only method that can claim an optimum."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jade.core.box import Box
from jade.core.parts import Derivatives, Part, Points, Run
from jade.local.method import Method, Outcome, Profile, Start
from jade.local.sqp import confirmation, direction, line_search
from jade.local.sqp.confirmation import Confirmation
from jade.local.sqp.iterate import LINEARISING, SEARCHING
from jade.local.sqp.linearisation import Linearisation
from jade.local.sqp.sqp import SQP
from jade.models import differences
from jade.support.trees import choose


@dataclass(frozen=True)
class LineariseAndTest(Part[Confirmation]):
    """With differences of the second order it has two turns in a row, for Qa and then for Qb."""

    wants_derivatives = True
    plain = True

    def cost(self, box: Box) -> int:
        return box.dimension

    def due(self, now: Confirmation) -> Array:
        return now.iterate.phase == LINEARISING

    def ask(self, run: Run, now: Confirmation) -> Derivatives:
        request = direction.Linearise().ask(run, now.iterate)
        if now.quotients is None:
            return request
        a, b = now.quotients.steps(run.box, request.point)
        usual = differences.inward_steps(run.box, request.point, request.noise)
        steps = jnp.where(now.under_way, jnp.where(now.quotients.has_first, b, a), usual)
        return request._replace(steps=steps)

    def tell(
        self, run: Run, now: Confirmation, request: Derivatives, jacobian: Array
    ) -> Confirmation:
        quotients = now.quotients
        if quotients is None:
            return _iterated(run, now, jacobian, jacobian)
        halfway = quotients._replace(first=jacobian, has_first=jnp.array(True))
        complete = now._replace(quotients=quotients._replace(has_first=jnp.array(False)))
        combined = quotients.jacobian(run.box, request.point, jacobian)
        after = _iterated(run, complete, jnp.where(now.under_way, combined, jacobian), jacobian)
        return choose(now.under_way & ~quotients.has_first, now._replace(quotients=halfway), after)


@dataclass(frozen=True)
class SearchOrBeginAgain(Part[Confirmation]):
    plain = True

    def cost(self, box: Box) -> int:
        return 1

    def due(self, now: Confirmation) -> Array:
        return now.iterate.phase == SEARCHING

    def ask(self, run: Run, now: Confirmation) -> Points:
        return line_search.LineSearch().ask(run, now.iterate)

    def tell(self, run: Run, now: Confirmation, request: Points, tried: Array) -> Confirmation:
        unjudged = confirmation.takes_any_step(run.box, now)
        iterate = line_search.after_trial(run, now.iterate, request, tried, unjudged)
        return confirmation.searched(now, iterate)


@dataclass(frozen=True)
class ConfirmedSQP(Method[Confirmation]):
    exact: bool  # whether the derivatives are

    @classmethod
    def for_model(cls, model: Profile) -> "ConfirmedSQP | None":
        return cls(model.exact) if model.dense else None

    @property
    def parts(self) -> tuple[Part[Confirmation], ...]:
        return SearchOrBeginAgain(), LineariseAndTest()

    def start(self, run: Run, start: Start) -> Confirmation:
        return Confirmation.of(run.box, SQP().start(run, start), start.confirmed, self.exact)

    def restart(self, run: Run, before: Confirmation, start: Start) -> Confirmation:
        iterate = SQP().restart(run, before.iterate, start)
        return Confirmation.of(run.box, iterate, start.confirmed, self.exact)

    def stop(self, now: Confirmation) -> Confirmation:
        return now._replace(iterate=SQP().stop(now.iterate))

    def outcome(self, now: Confirmation) -> Outcome:
        outcome = SQP().outcome(now.iterate)
        stayed = outcome.values[0] <= now.level.upper  # restoration may have moved the point
        return outcome._replace(confirmed=jnp.where(now.passed & stayed, now.level.lower, jnp.inf))


def _iterated(run: Run, now: Confirmation, jacobian: Array, second: Array) -> Confirmation:
    model = Linearisation.at(run, now.iterate, jacobian)
    iterate = direction.after_jacobian(run, now.iterate, model)
    return confirmation.tested(run, now, iterate, model, second)
