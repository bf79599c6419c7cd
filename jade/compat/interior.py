"""SQP for an objective that exists only inside the inequalities, as SciPy's users may assume.

It is made of SQP's own steps, on a model whose objective is infinite outside. It differs thus:

- Steps aim so far inside that the probes of finite differences are inside too. A last step, after
  which none are needed, uses that room.
- A trial that lands outside is corrected again and again, each time a little further than needed.
- Feasibility is restored whenever the point is outside, and the objective leads whenever it is not.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.box import Box
from jade.core.parts import Derivatives, Part, Points, Run
from jade.local.method import Method, Outcome, Start
from jade.local.sqp import direction, line_search
from jade.local.sqp.iterate import SEARCHING, Iterate
from jade.local.sqp.linearisation import Linearisation
from jade.local.sqp.sqp import SQP
from jade.models import differences
from jade.support.trees import choose
from jade.support.xla import vecmat

ROOM = 1.5  # times the most by which a probe changes a constraint
OVERSHOOT = 1.1  # of a correction
MOST_CORRECTIONS = 12  # of one trial


class InteriorIterate(NamedTuple):
    iterate: Iterate
    room: Array  # (constraints,): the part of the margin that keeps the probes inside


@dataclass(frozen=True)
class InteriorLinearise(Part[InteriorIterate]):
    wants_derivatives = True

    def cost(self, box: Box) -> int:
        return direction.Linearise().cost(box)

    def due(self, now: InteriorIterate) -> Array:
        return direction.Linearise().due(now.iterate)

    def ask(self, run: Run, now: InteriorIterate) -> Derivatives:
        return direction.Linearise().ask(run, now.iterate)

    def tell(
        self, run: Run, now: InteriorIterate, request: Derivatives, jacobian: Array
    ) -> InteriorIterate:
        untrusted = now.iterate.metric._replace(trusted=jnp.array(False))
        iterate = now.iterate._replace(metric=untrusted)
        model = Linearisation.at(run, iterate, jacobian)
        room = _room_for_probes(run, iterate, model)
        margin = direction.margin_for_rounding(iterate, model) + room
        return InteriorIterate(direction.with_next_line(run, iterate, model, margin)[0], room)


@dataclass(frozen=True)
class InteriorLineSearch(Part[InteriorIterate]):
    def cost(self, box: Box) -> int:
        return line_search.LineSearch().cost(box)

    def due(self, now: InteriorIterate) -> Array:
        return line_search.LineSearch().due(now.iterate)

    def ask(self, run: Run, now: InteriorIterate) -> Points:
        return line_search.LineSearch().ask(run, now.iterate)

    def tell(
        self, run: Run, now: InteriorIterate, request: Points, tried: Array
    ) -> InteriorIterate:
        iterate = now.iterate
        values = tried[:, 0]
        is_the_start = iterate.line.length == 0
        accepted = is_the_start | line_search.sufficient_decrease(run, iterate, values)
        missed = _overshot(run, line_search.shortfall(iterate, values))
        line = line_search.next_trial(iterate.line, accepted, _may_correct(iterate, values), missed)
        iterate = iterate._replace(line=line)
        iterate = line_search.moved_if(accepted, iterate, request.points[:, 0], values)
        over = line_search.is_over(iterate, accepted)
        now = now._replace(iterate=_restoring_if_outside(iterate).idle_if(over))
        return choose(over & now.room.any(), _last_step(now), now)


@dataclass(frozen=True)
class InteriorSQP(Method[InteriorIterate]):
    @property
    def parts(self) -> tuple[Part[InteriorIterate], ...]:
        return InteriorLineSearch(), InteriorLinearise()

    def start(self, run: Run, start: Start) -> InteriorIterate:
        return InteriorIterate(SQP().start(run, start), jnp.zeros(run.constraints.count))

    def stop(self, now: InteriorIterate) -> InteriorIterate:
        return now._replace(iterate=SQP().stop(now.iterate))

    def outcome(self, now: InteriorIterate) -> Outcome:
        return SQP().outcome(now.iterate)


def _room_for_probes(run: Run, now: Iterate, model: Linearisation) -> Array:
    changes = abs(model.jacobian[1:]) * differences.steps(run.box, now.point, 0.0)[None]
    return jnp.where(run.constraints.is_equality, 0, ROOM * changes.max(axis=1))


def _overshot(run: Run, missed: Array) -> Array:
    return missed * jnp.where(run.constraints.is_equality | (missed > 0), 1, OVERSHOOT)


def _may_correct(now: Iterate, values: Array) -> Array:
    has_left = ~jnp.isfinite(values[0]) & ~now.restoring
    again = has_left & (now.line.corrections < MOST_CORRECTIONS)
    return line_search.is_full_step(now.line) | again


def _restoring_if_outside(now: Iterate) -> Iterate:
    """The step that came inside has no gradient before it, so BFGS must not learn from it."""
    outside = ~jnp.isfinite(now.values[0])
    step = jnp.where(now.restoring & ~outside, 0, now.line.step)
    return now._replace(restoring=outside, line=now.line._replace(step=step))


def _last_step(now: InteriorIterate) -> InteriorIterate:
    """Move each active constraint out to its margin for rounding."""
    iterate, room = now
    aims = room - iterate.line.margin
    step = vecmat(jnp.where(room > 0, aims - iterate.values[1:], 0), iterate.line.pseudoinverse)
    line = iterate.line._replace(
        step=step,
        correction=jnp.zeros_like(step),
        length=jnp.ones(()),
        predicted=aims,
        margin=-aims,
    )
    iterate = iterate._replace(phase=jnp.int32(SEARCHING), left=jnp.int32(0), line=line)
    return InteriorIterate(iterate, jnp.zeros_like(room))
