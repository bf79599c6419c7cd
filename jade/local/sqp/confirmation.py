"""The end of a solve by SQP that may have found the run's best point.

SQP ends when the values show no more gain, which may be far from an optimum: the metric may be too
stiff, a logarithm may hide a slope, and finite differences may be wrong. So a solve that would end
at the best point is put to the test of `gap.py`, and goes on until it passes:

- It follows the derivatives, and takes any step that is too short for the values to judge.
- Its finite differences are of the second order (`second_order.py`).
- Where a variable promises a gain that the metric denies, the metric is stretched along it.
- Where a line search fails, the metric is shrunk.

It gives up after a few such changes, as it must at a kink. The rules are Jade's own.
"""

from functools import partial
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
from jade.support.xla import updated_if

CHANCES = 5  # times that the metric may be stretched or shrunk
ITERATIONS = 25  # of a confirmation
ITERATIONS_PER_VARIABLE = 2  # on top of those
ITERATIONS_PER_LOGARITHM = 15  # and of those. Each logarithmic variable also adds a chance
TOO_STIFF = 4  # a metric is, if a variable should move so many times as far as it would
BESIDE_POWER = 1 / 3  # of epsilon: the share of its size within which a point is beside another


class Ruling(NamedTuple):
    """What the test says of an iterate."""

    passed: Array
    level: Limits  # between which an objective counts as that iterate's
    stretch: Array  # (D,): the factor for each row of the basis before the next step

    @staticmethod
    def none(size: int) -> "Ruling":
        return Ruling(jnp.array(False), Limits(jnp.zeros(()), jnp.zeros(())), jnp.ones(size))


class Confirmation(NamedTuple):
    iterate: Iterate
    known: Array  # the objective down to which the run has a confirmed optimum already
    secants: Secants | None  # if the derivatives are exact
    quotients: Quotients | None  # if they are not
    sloped: Array  # whether the solve has seen a slope, and so is not on a plateau
    ruling: Ruling  # of the last iterate before any restoration
    wanted: Array  # whether that iterate was a candidate, and has not passed
    under_way: Array  # whether SQP by itself would have ended
    unjudged: Array  # the length along the line, up to which the values cannot judge a step
    chances: Array  # that are left
    left: Array  # iterations of the confirmation that are still allowed

    @staticmethod
    def of(box: Box, iterate: Iterate, known: Array | float, exact: bool) -> "Confirmation":
        size = box.dimension
        logarithms = int(box.log.sum())
        iterations = ITERATIONS_PER_VARIABLE * size + ITERATIONS_PER_LOGARITHM * logarithms
        no = jnp.array(False)
        return Confirmation(
            iterate=iterate,
            known=jnp.asarray(known, float),
            secants=Secants.none(size) if exact else None,
            quotients=None if exact else Quotients.blank(len(iterate.values), size),
            sloped=no,
            ruling=Ruling.none(size),
            wanted=no,
            under_way=no,
            unjudged=jnp.zeros(()),
            chances=jnp.int32(CHANCES + logarithms),
            left=jnp.int32(ITERATIONS + iterations),
        )

    @property
    def least_confirmed(self) -> Array:
        passed, level, _ = self.ruling
        stayed = self.iterate.values[0] <= level.upper  # restoration may have moved the point
        return jnp.where(passed & stayed, level.lower, jnp.inf)

    @property
    def stretched(self) -> Iterate:
        """The iterate, with the metric for the next step."""
        metric = self.iterate.metric
        basis = self.ruling.stretch[:, None] * metric.basis
        return self.iterate._replace(metric=metric._replace(basis=basis))


def tested(
    run: Run, before: Confirmation, iterate: Iterate, model: Linearisation, second: Array
) -> Confirmation:
    """Go on from the `iterate` that SQP has made of `before`. `second` is Qb, if there is one."""
    ruling = before.ruling._replace(stretch=jnp.ones(run.box.dimension))
    now = before._replace(iterate=iterate, ruling=ruling, wanted=jnp.array(False))
    is_new = (run.ledger.best.fun < now.known) | (run.ledger.best.violation > 0)
    has_moved = jnp.any(before.iterate.line.move != 0)
    test = partial(_tested, run, model=model, second=second, has_moved=has_moved)
    return updated_if(is_new & ~iterate.restoring, test, now)


def takes_any_step(now: Confirmation) -> Array:
    return now.wanted & now.under_way & (now.iterate.line.length <= now.unjudged)


def searched(before: Confirmation, iterate: Iterate) -> Confirmation:
    """After a trial of the line search, which has made this `iterate` of `before`."""
    again = (iterate.line.length < SHORTEST) & before.wanted
    stretch = jnp.where(again, SHORTEST**0.5, before.ruling.stretch)
    now = before._replace(
        iterate=iterate,
        ruling=before.ruling._replace(stretch=stretch),
        chances=before.chances - again,
    )
    return _begun_again_if(again, now)


class _TwoTests(NamedTuple):
    """The two tests of `gap.py` at one iterate."""

    is_candidate: Array  # whether the iterate is about the best point
    rests: Array  # whether it is a candidate, and has passed the first
    moves: Array  # (D,): by the second, the move of each variable that would gain, or 0
    step: Array  # the full step, as a share of the point's size

    @property
    def passed(self) -> Array:
        return self.rests & jnp.all(self.moves == 0)


def _tested(
    run: Run, now: Confirmation, model: Linearisation, second: Array, has_moved: Array
) -> Confirmation:
    now = now._replace(sloped=now.sloped | model.informative, left=now.left - now.under_way)
    here = Residual.at(run.box, now.iterate, model)
    now, estimate, trusted = _estimated(run.box, now, here, second)
    tests = _two_tests(run, now, model, here, estimate, trusted)
    now = _with_the_ruling(run, now, here, tests)
    return _continued(run, now, here, jnp.where(tests.rests & has_moved, tests.moves, 0))


def _two_tests(
    run: Run,
    now: Confirmation,
    model: Linearisation,
    here: Residual,
    estimate: Estimate,
    trusted: Array | bool,
) -> _TwoTests:
    is_candidate = _is_a_candidate(run, now, model)
    step = gap.relative_step(run.box, now.iterate)
    rests = gap.metric_promises_nothing(now.iterate, here, estimate.errors, step)
    moves = gap.moves_that_promise(run.box, now.iterate.point, here, estimate)
    return _TwoTests(is_candidate, rests=rests & trusted & is_candidate, moves=moves, step=step)


def _with_the_ruling(run: Run, now: Confirmation, here: Residual, tests: _TwoTests) -> Confirmation:
    passed = tests.passed
    return now._replace(
        ruling=now.ruling._replace(passed=passed, level=_level(run, now.iterate, here)),
        wanted=tests.is_candidate & ~passed & (now.chances > 0) & (now.left > 0),
        unjudged=epsilon(tests.step) ** 0.5 / tests.step,
    )


def _continued(run: Run, now: Confirmation, here: Residual, denied: Array) -> Confirmation:
    """Go on if SQP would end too soon, with a metric that allows the moves that it `denied`."""
    iterate = now.iterate
    goes_on = now.wanted & (now.under_way | ((iterate.left <= 0) & iterate.stationary))
    stretch = _stretch(iterate, jnp.where(goes_on, denied, 0))
    stretches = jnp.any(stretch > 1)
    switches = now.quotients is not None and ~now.under_way  # to differences of the second order
    now = now._replace(
        secants=None if now.secants is None else now.secants.after(iterate, here, stretch > 1),
        ruling=now.ruling._replace(stretch=stretch),
        chances=now.chances - stretches,
    )
    return _begun_again_if(goes_on & (stretches | switches), _prolonged_if(goes_on, run, now))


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
    """Whether the iterate is about the best point, and its derivatives say something."""
    half_the_digits = epsilon(model.values) ** 0.5
    as_low = run.ledger.behind(model.values[0]) <= half_the_digits * abs(model.values[0])
    feasible = jnp.all(run.constraints.excess(model.values) <= half_the_digits * model.spans[1:])
    is_the_best = (as_low | _is_beside_the_best(run, now.iterate.point)) & feasible
    is_smooth = model.finite & now.sloped & (now.iterate.survey.noise == 0)
    return (now.under_way | is_the_best) & is_smooth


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


def _prolonged_if(goes_on: Array, run: Run, now: Confirmation) -> Confirmation:
    """A confirmation allows SQP one iteration at a time, and then ends it."""
    iterate = now.iterate.idle_if(now.under_way & now.iterate.is_feasible(run))
    iterate = iterate._replace(
        phase=jnp.where(goes_on, SEARCHING, iterate.phase),
        left=jnp.where(goes_on, 1, jnp.where(now.under_way, 0, iterate.left)),
    )
    return now._replace(iterate=iterate, under_way=now.under_way | goes_on)


def _begun_again_if(again: Array, now: Confirmation) -> Confirmation:
    """Ask for the derivatives at the same point, and keep the metric."""
    iterate = now.iterate
    iterate = iterate._replace(
        phase=jnp.where(again, LINEARISING, iterate.phase),
        metric=iterate.metric._replace(trusted=iterate.metric.trusted | again),
        restoring=iterate.restoring & ~again,
        line=iterate.line._replace(length=jnp.where(again, 0, iterate.line.length)),
    )
    return now._replace(iterate=iterate, under_way=now.under_way | again)
