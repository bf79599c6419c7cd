"""SQP as Jade's solvers use it, with two additions that leave its own steps as they are.

It keeps a feasible point beside its iterate (`inside.py`), and it puts its end to a test
(`confirmation.py`). No other method can claim an optimum.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.box import Box
from jade.core.parts import Derivatives, Part, Points, Run, nested
from jade.local.method import Method, Outcome, Profile, Start
from jade.local.sqp import confirmation, direction, inside, line_search
from jade.local.sqp.confirmation import Confirmation
from jade.local.sqp.inside import Inside
from jade.local.sqp.iterate import LINEARISING, SEARCHING, Iterate
from jade.local.sqp.linearisation import Linearisation
from jade.local.sqp.sqp import SQP
from jade.models import differences
from jade.support.trees import choose


class Guarded(NamedTuple):
    solve: Confirmation
    inside: Inside | None  # if it suits the problem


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
class SearchOrStepInside(Part[Guarded]):
    """Both try one point. As one part, they share one compiled copy of the model."""

    plain = True

    def cost(self, box: Box) -> int:
        return 1

    def due(self, now: Guarded) -> Array:
        searches = now.solve.iterate.phase == SEARCHING
        return searches if now.inside is None else searches | (now.inside.left > 0)

    def ask(self, run: Run, now: Guarded) -> Points:
        request = line_search.LineSearch().ask(run, now.solve.iterate)
        if now.inside is None:
            return request
        return choose(now.inside.left > 0, Points(now.inside.point[:, None]), request)

    def tell(self, run: Run, now: Guarded, request: Points, tried: Array) -> Guarded:
        before = now.solve.iterate
        unjudged = confirmation.takes_any_step(now.solve)
        iterate = line_search.after_trial(run, before, request, tried, unjudged)
        solve = confirmation.searched(now.solve, iterate)
        if now.inside is None:
            return Guarded(solve, None)
        moved = (iterate.phase == LINEARISING) & (before.line.length > 0)
        searched = Guarded(solve, now.inside.after_step(run, iterate, moved))
        stepped = now._replace(inside=now.inside.after_trial(run, before, tried[:, 0]))
        return choose(now.inside.left > 0, stepped, searched)


@dataclass(frozen=True)
class GuardedSQP(Method[Guarded]):
    exact: bool  # whether the derivatives are

    @classmethod
    def for_model(cls, model: Profile) -> "GuardedSQP | None":
        return cls(model.exact) if model.dense else None

    @property
    def parts(self) -> tuple[Part[Guarded], ...]:
        linearise = nested(
            [LineariseAndTest()],
            get=lambda now: now.solve,
            put=lambda now, own: now._replace(solve=own),
        )
        return SearchOrStepInside(), *linearise

    def start(self, run: Run, start: Start) -> Guarded:
        return self._around(run, SQP().start(run, start), start)

    def restart(self, run: Run, before: Guarded, start: Start) -> Guarded:
        return self._around(run, SQP().restart(run, before.solve.iterate, start), start)

    def stop(self, now: Guarded) -> Guarded:
        solve = now.solve._replace(iterate=SQP().stop(now.solve.iterate))
        if now.inside is None:
            return Guarded(solve, None)
        return Guarded(solve, now.inside._replace(left=0 * now.inside.left))

    def outcome(self, now: Guarded) -> Outcome:
        return SQP().outcome(now.solve.iterate)._replace(confirmed=now.solve.least_confirmed)

    def _around(self, run: Run, iterate: Iterate, start: Start) -> Guarded:
        solve = Confirmation.of(run.box, iterate, start.confirmed, self.exact)
        return Guarded(solve, Inside.idle(run) if inside.suits(run) else None)


def _iterated(run: Run, now: Confirmation, jacobian: Array, second: Array) -> Confirmation:
    model = Linearisation.at(run, now.iterate, jacobian)
    iterate = direction.after_jacobian(run, now.stretched, model)
    if run.constraints.count and not inside.suits(run):
        iterate = inside.ending_in_time(run, iterate)
    return confirmation.tested(run, now, iterate, model, second)
