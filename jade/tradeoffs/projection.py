"""A local solve that puts one point on the front: SQP on the view of `scalarisation.py`.

After each Jacobian the point is tested (`duality_gap.py`), and the solve ends once it passes.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.parts import Derivatives, Part, Points, Run
from jade.core.scores import Score, beats
from jade.local.method import Start
from jade.local.sqp.direction import Linearise, margin_for_rounding, with_next_line
from jade.local.sqp.iterate import Iterate
from jade.local.sqp.line_search import LineSearch
from jade.local.sqp.linearisation import Linearisation
from jade.local.sqp.sqp import SQP
from jade.support.trees import choose
from jade.tradeoffs import differencing, duality_gap, lifting, scalarisation, tabu_scouts
from jade.tradeoffs.duality_gap import DualityGap, Gradient
from jade.tradeoffs.groups import Group
from jade.tradeoffs.projection_state import OptionSweep, Projection, Tangent
from jade.tradeoffs.scalarisation import Aim

STEPS_AFTER_A_STALL = 4  # in float32


def start(run: Run, aim: Aim, evaluations: Array, for_sweeps: Array, exact: bool) -> Projection:
    """A solve for a model whose derivatives are `exact`, or else finite differences.

    Beside its own `evaluations`, it may spend some `for_sweeps` of other options.
    """
    worst = jnp.full((), jnp.inf, float)
    unknown = jnp.full_like(run.ledger.values, jnp.nan)
    flat = jnp.zeros((aim.objective_count, len(aim.origin)))
    return Projection(
        aim=aim,
        left=evaluations,
        inner=_start_inner(run, aim),
        current=unknown,
        tangent=Tangent(point=aim.origin, z=aim.anchor + jnp.nan, jacobian=flat),
        point=aim.origin,
        values=unknown,
        best=Score(violation=worst, fun=worst),
        tested=DualityGap.unknown(unknown),
        bend=None if exact or run.box.discrete.all() else differencing.unmeasured(aim, unknown),
        doubts=lifting.no_doubts(run.box, Group(points=aim.origin, values=unknown)),
        sweep=OptionSweep.unbegun(aim.origin, for_sweeps) if run.box.discrete.any() else None,
    )


def _start_inner(run: Run, aim: Aim) -> Any:
    if run.box.discrete.all():
        return tabu_scouts.start(run, aim)
    view = scalarisation.view_of(run, aim)
    return SQP().start(view, Start.cold(view, aim.origin_in_view))


def parts(exact: bool, logarithmic: bool) -> tuple[Part[Projection], ...]:
    """Of those that are due, the first has its turn."""
    linearise = ViewedJacobian() if exact else DifferencedJacobian()
    return (ViewedSearch(), linearise, *[lifting.Lift()] * logarithmic)


@dataclass(frozen=True)
class Persevere(Linearise):
    """SQP stalls when rounding would hide its gain. In float32 that is long before the gradient is
    small enough for the test, so there it takes a few more steps on the word of the derivatives.
    """

    def tell(self, run: Run, now: Iterate, request: Derivatives, jacobian: Array) -> Iterate:
        if jacobian.dtype != np.float32:
            return super().tell(run, now, request, jacobian)
        model = Linearisation.at(run, now, jacobian)
        after, stalled = with_next_line(run, now, model, margin_for_rounding(now, model))
        spare = jnp.where(jnp.isfinite(after.line.decrease), STEPS_AFTER_A_STALL, 0)
        return after._replace(left=jnp.where(stalled, jnp.minimum(now.left - 1, spare), after.left))


@dataclass(frozen=True)
class ViewedSearch(Part[Projection]):
    """SQP's line search, which asks in the view and is answered by the model."""

    def cost(self, box: Box) -> int:
        return 1

    def due(self, now: Projection) -> Array:
        return LineSearch().due(now.inner) & (now.left > 0)

    def ask(self, run: Run, now: Projection) -> Points:
        """SQP's request without its last variable, t."""
        wanted = LineSearch().ask(scalarisation.view_of(run, now.aim), now.inner)
        return Points(wanted.points[:-1], notes=wanted)

    def tell(self, run: Run, now: Projection, request: Points, values: Array) -> Projection:
        view = scalarisation.view_of(run, now.aim)
        wanted = request.notes
        tried = wanted.points[:, 0]
        values = values[:, 0]
        z = now.tangent.smoothed(now.aim, tried[:-1], values)
        in_view = scalarisation.values_in_view(now.aim, tried[-1], z, values)
        inner = LineSearch().tell(view, now.inner, wanted, in_view[:, None])
        moved = (SQP().outcome(inner).point == tried).all()
        current = jnp.where(moved, values, now.current)
        now = now._replace(inner=inner, current=current, left=now.left - 1)

        score = scalarisation.score_in_view(run, now.aim, z, values)
        found = now._replace(point=tried[:-1], values=values, best=score)
        return choose(beats(score, now.best), found, now)


@dataclass(frozen=True)
class ViewedJacobian(Part[Projection]):
    """SQP's linearisation, from the model's exact derivatives."""

    wants_derivatives = True

    def cost(self, box: Box) -> int:
        return box.dimension

    def due(self, now: Projection) -> Array:
        return Linearise().due(now.inner) & (now.left > 0)

    def ask(self, run: Run, now: Projection) -> Derivatives:
        return Derivatives(_iterate(now).points, now.current)

    def tell(self, run: Run, now: Projection, request: Derivatives, jacobian: Array) -> Projection:
        now = now._replace(left=now.left - run.box.dimension)
        return _linearised(run, now, jacobian, jnp.zeros_like(jacobian))


@dataclass(frozen=True)
class DifferencedJacobian(Part[Projection]):
    """The same, from finite differences."""

    def cost(self, box: Box) -> int:
        return int(np.sum(~box.discrete))

    def due(self, now: Projection) -> Array:
        return ViewedJacobian().due(now)

    def ask(self, run: Run, now: Projection) -> Points:
        assert now.bend is not None
        return Points(differencing.probes(run.box, now.aim, now.bend, _iterate(now)))

    def tell(self, run: Run, now: Projection, request: Points, values: Array) -> Projection:
        assert now.bend is not None
        probes = Group(points=request.points, values=values)
        found = differencing.estimate(run.box, now.aim, now.bend, _iterate(now), probes)
        now = now._replace(bend=found.bend, left=now.left - run.box.dimension)
        return choose(found.complete, _linearised(run, now, found.jacobian, found.errors), now)


def _iterate(now: Projection) -> Group:
    """SQP's one point without t, and the model's values there."""
    return Group(points=SQP().outcome(now.inner).point[:-1], values=now.current)


def _linearised(run: Run, now: Projection, jacobian: Array, errors: Array) -> Projection:
    """Tell SQP the model's Jacobian, whose entries have these `errors`, and test its iterate."""
    view = scalarisation.view_of(run, now.aim)
    at = Linearise().ask(view, now.inner)
    in_view = scalarisation.jacobian_in_view(now.aim, jacobian)
    inner = Persevere().tell(view, now.inner, at, in_view)

    multipliers = SQP().outcome(inner).multipliers
    errors = scalarisation.jacobian_in_view(now.aim, errors).at[:, -1].set(0)
    gradient = Gradient.of(in_view, errors, multipliers)
    gap, passes = duality_gap.measure(view, now.aim, at, gradient, multipliers)
    doubts = lifting.doubts_at(run.box, now.aim, _iterate(now), gradient)
    is_least = gap.size <= now.tested.at(gap.objective)
    tested, doubts = choose(is_least, (gap, doubts), (now.tested, now.doubts))

    of_z = slice(1, now.aim.objective_count + 1)
    tangent = Tangent(
        point=at.point[:-1], z=at.values[of_z] + at.point[-1], jacobian=in_view[of_z, :-1]
    )
    inner = choose(passes, SQP().stop(inner), inner)
    return now._replace(inner=inner, tangent=tangent, tested=tested, doubts=doubts)
