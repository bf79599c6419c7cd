"""The end of a solve by SQP that may have found the run's best point.

SQP ends when the values show no more gain, which may be far from an optimum: the metric may be too
stiff, a logarithm may hide a slope, and finite differences may be wrong. So each iterate is put to
the test of `gap.py`. A solve that would end at the best point without passing goes on:

- It follows the derivatives, and takes any step that is too short for the values to judge.
- Its finite differences are of the second order (`second_order.py`).
- Where a variable promises a gain that the metric denies, the metric is stretched along it.
- Where a line search fails, the metric is shrunk.

It gives up after a few such changes, as it must at a kink. The rules are Jade's own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.box import Box
from jade.core.parts import Run
from jade.local.quadratic.subproblem import Limits
from jade.local.sqp import gap, second_order
from jade.local.sqp.gap import Estimate, Residual
from jade.local.sqp.iterate import LINEARISING, SEARCHING, Iterate
from jade.local.sqp.line_search import SHORTEST
from jade.local.sqp.linearisation import Linearisation, epsilon
from jade.local.sqp.secants import Secants
from jade.local.sqp.second_order import Quotients
from jade.support.trees import choose
from jade.support.xla import matvec

CHANCES = 5  # times that the metric may be stretched or shrunk
ITERATIONS = 25  # of a confirmation
ITERATIONS_PER_VARIABLE = 2  # on top of those
ITERATIONS_PER_LOGARITHM = 15  # and of those. Each logarithmic variable also adds a chance
TOO_STIFF = 4  # a metric is, if a variable should move so many times as far as it would
BESIDE_POWER = 1 / 3  # of epsilon: the share of its size within which a point is beside another


class Confirmation(NamedTuple):
    iterate: Iterate
    known: Array  # the objective down to which the run has a confirmed optimum already
    secants: Secants | None  # if the derivatives are exact
    quotients: Quotients | None  # if they are not
    sloped: Array  # whether the solve has seen a slope, and so is not on a plateau
    passed: Array  # whether the last iterate has passed the test
    level: Limits  # between which an objective counts as that iterate's
    wanted: Array  # whether that iterate was a candidate, and has failed the test
    under_way: Array  # whether SQP by itself would have ended
    chances: Array  # that are left
    left: Array  # iterations of the confirmation that are still allowed

    @staticmethod
    def of(box: Box, iterate: Iterate, known: Array | float, exact: bool) -> "Confirmation":
        size = len(iterate.point)
        logarithms = int(box.log.sum())
        iterations = ITERATIONS_PER_VARIABLE * size + ITERATIONS_PER_LOGARITHM * logarithms
        no = jnp.array(False)
        return Confirmation(
            iterate=iterate,
            known=jnp.asarray(known, float),
            secants=Secants.none(size) if exact else None,
            quotients=None if exact else Quotients.blank(len(iterate.values), size),
            sloped=no,
            passed=no,
            level=Limits(jnp.zeros(()), jnp.zeros(())),
            wanted=no,
            under_way=no,
            chances=jnp.int32(CHANCES + logarithms),
            left=jnp.int32(ITERATIONS + iterations),
        )

    @property
    def least_confirmed(self) -> Array:
        stayed = self.iterate.values[0] <= self.level.upper  # restoration may have moved the point
        return jnp.where(self.passed & stayed, self.level.lower, jnp.inf)


def tested(
    run: Run, before: Confirmation, iterate: Iterate, model: Linearisation, second: Array
) -> Confirmation:
    """Test the `iterate` that SQP has made of `before`. `second` is Qb, if there are quotients."""
    box = run.box
    here = Residual.at(box, iterate, model)
    now = before._replace(
        iterate=iterate,
        sloped=before.sloped | model.informative,
        left=before.left - before.under_way,
    )
    now, estimate, trusted = _estimated(box, now, here, second)
    trusted &= model.finite & now.sloped
    rests = gap.metric_promises_nothing(box, iterate, here, estimate.errors)
    moves = gap.moves_that_promise(box, iterate.point, here, estimate)
    passed = rests & trusted & jnp.all(moves == 0)
    wanted = _is_a_candidate(run, now, model) & ~passed
    now = now._replace(passed=passed, level=_level(run, iterate, here), wanted=wanted)

    goes_on = wanted & (now.under_way | ((iterate.left <= 0) & iterate.stationary))
    has_moved = jnp.any(before.iterate.line.move != 0)
    stretch = jnp.where(goes_on & rests & trusted & has_moved, _stretch(iterate, moves), 1)
    if now.secants is not None:
        now = now._replace(secants=now.secants.after(iterate.point, here, tried=stretch > 1))
    after = choose(goes_on, _going_on(now, stretch), _free_to_end(run, now))
    return choose(iterate.restoring, before._replace(iterate=iterate), after)


def takes_any_step(box: Box, now: Confirmation) -> Array:
    too_short = gap.is_within(epsilon(now.iterate.point) ** 0.5, box, now.iterate)
    return now.under_way & ~now.iterate.restoring & too_short


def searched(before: Confirmation, iterate: Iterate) -> Confirmation:
    """After a trial of the line search, which has made this `iterate` of `before`."""
    now = before._replace(iterate=iterate)
    failed = (iterate.line.length < SHORTEST) & ~before.iterate.restoring
    again = _begun_again(now, SHORTEST**0.5)._replace(chances=now.chances - 1)
    return choose(failed & now.wanted, again, now)


def _estimated(
    box: Box, now: Confirmation, here: Residual, second: Array
) -> tuple[Confirmation, Estimate, Array | bool]:
    """What is known of each variable, and whether the derivatives are good enough for the test."""
    if now.quotients is None:
        assert now.secants is not None
        return now, now.secants.estimate(box, now.iterate.point, here), True
    estimate, lengths, trusted = now.quotients.measured(box, now.iterate, here, second)
    lengths = jnp.where(now.under_way, lengths, second_order.first_lengths(box, now.iterate, here))
    now = now._replace(quotients=now.quotients._replace(lengths=lengths))
    return now, estimate, trusted & now.under_way


def _is_a_candidate(run: Run, now: Confirmation, model: Linearisation) -> Array:
    """Whether the iterate is about the best point, and that may be confirmed but is not yet."""
    point = now.iterate.point
    half_the_digits = epsilon(point) ** 0.5
    as_low = run.ledger.behind(model.values[0]) <= half_the_digits * abs(model.values[0])
    sizes = matvec(abs(model.jacobian[1:]), run.box.size_at(point))
    feasible = jnp.all(run.constraints.excess(model.values) <= half_the_digits * sizes)
    is_the_best = now.under_way | ((as_low | _is_beside_the_best(run, point)) & feasible)
    is_new = (run.ledger.best.fun < now.known) | (run.ledger.best.violation > 0)
    is_smooth = model.finite & now.sloped & (now.iterate.survey.noise == 0)
    return is_the_best & is_new & is_smooth & (now.chances > 0) & (now.left > 0)


def _is_beside_the_best(run: Run, point: Array) -> Array:
    reach = epsilon(point) ** BESIDE_POWER * run.box.size_at(point)
    return jnp.all(abs(run.ledger.point - point) <= reach)


def _level(run: Run, iterate: Iterate, here: Residual) -> Limits:
    """Rounding inside the model can make a point beside the optimum seem lower."""
    fun = iterate.values[0]
    lowest = jnp.where(_is_beside_the_best(run, iterate.point), run.ledger.best.fun, fun)
    room = here.tolerance + 2 * here.complementarity + jnp.sum(iterate.line.step**2)
    return Limits(lower=jnp.minimum(fun, lowest) - room, upper=fun + room)


def _stretch(iterate: Iterate, moves: Array) -> Array:
    """The factor (D,) for each row of the basis, so that a step makes at least these moves."""
    usual = jnp.sum(iterate.metric.basis**2, axis=1) * abs(iterate.metric.gradient)
    return jnp.sqrt(jnp.where(moves > TOO_STIFF * usual, moves / usual, 1))


def _going_on(now: Confirmation, stretch: Array) -> Confirmation:
    """Search along the line, unless the metric or the finite differences are to change first."""
    iterate = now.iterate._replace(phase=jnp.int32(SEARCHING), left=jnp.int32(1))
    searching = now._replace(iterate=iterate, under_way=jnp.array(True))
    stretches = jnp.any(stretch > 1)
    again = _begun_again(now, stretch[:, None])._replace(chances=now.chances - stretches)
    switches = now.quotients is not None and ~now.under_way
    return choose(stretches | switches, again, searching)


def _free_to_end(run: Run, now: Confirmation) -> Confirmation:
    ended = now.iterate._replace(left=jnp.int32(0)).idle_if(now.iterate.is_feasible(run))
    return now._replace(iterate=choose(now.under_way, ended, now.iterate))


def _begun_again(now: Confirmation, factor: Array | float) -> Confirmation:
    """Ask for the derivatives at the same point, and go on with the basis times that factor."""
    metric = now.iterate.metric
    iterate = now.iterate._replace(
        phase=jnp.int32(LINEARISING),
        left=jnp.int32(1),
        metric=metric._replace(basis=factor * metric.basis, trusted=jnp.array(True)),
        restoring=jnp.array(False),
        line=now.iterate.line._replace(length=jnp.zeros_like(now.iterate.line.length)),
    )
    return now._replace(iterate=iterate, under_way=jnp.array(True))
