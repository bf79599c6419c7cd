"""How a step is judged, and how far inside the constraints the next one aims.

The merit is an exact penalty with a credit for slack. With values f and c, penalties μ and
multipliers λ,

    φ = f + θ Σ μⱼ violation(cⱼ) + θ Σ max(λⱼ, 0) clip(cⱼ, −σ ‖∇cⱼ‖, 0).

The credit is Jade's own. It is the objective that a short step could buy with the slack, so a point
just inside an active constraint is not rejected for being feasible. The margin is Jade's own too.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jade.local.quadratic.subproblem import Limits
from jade.local.trust_region.newton import Proposal

DISCOUNT = 0.8  # θ. It is below 1, so that spending slack on the objective is still a gain
SLACK_REACH = 0.3  # σ: the radii of slack that earn credit

MARGIN_SHARE = 0.3  # of a surrogate's last error, which is the margin that is wanted
MARGIN_RISE = 10  # the margin grows to at most so many times itself, plus the error over this
WIDEST_MARGIN = 0.05  # in radii


class Judgement(NamedTuple):
    """What the merit says of the points of one request."""

    best: Array  # the index of the point with the least merit
    improves: Array  # whether that point is better than the centre
    ratio: Array  # ρ of the first point: its decrease of the merit, over the predicted one


def judge(
    limits: Limits, penalties: Array, proposal: Proposal, centre: Array, tried: Array, finite: Array
) -> Judgement:
    """Compare the `finite` ones of the values `tried` (rows, P) with those at the `centre`."""
    merit = partial(_merit, limits, penalties, proposal)
    before = merit(centre)
    merits = jnp.where(finite, jax.vmap(merit, 1)(tried), jnp.inf)
    predicted = before - merit(centre + proposal.change)
    best = jnp.argmin(merits)
    return Judgement(
        best=best,
        improves=merits[best] < before,
        ratio=jnp.where(predicted > 0, (before - merits[0]) / predicted, 0),
    )


def margin_for_error(margin: Array, proposal: Proposal, centre: Array, reached: Array) -> Array:
    """Aim inside each constraint by a share of its surrogate's error at the values `reached`."""
    error = abs(reached[1:] - centre[1:] - proposal.change[1:])
    return jnp.minimum(MARGIN_SHARE * error, MARGIN_RISE * margin + error / MARGIN_RISE)


def margin_within_region(margin: Array, proposal: Proposal, growth: Array) -> Array:
    """Keep the margin a small part of the region, whose radius changes by the factor `growth`."""
    widest = WIDEST_MARGIN * proposal.gradient_norms[1:]
    return jnp.minimum(margin, widest) * jnp.minimum(growth, 1)


def _merit(limits: Limits, penalties: Array, proposal: Proposal, values: Array) -> Array:
    """φ. Multipliers that are only caps earn no credit."""
    multipliers = jnp.where(proposal.elastic, 0, jnp.maximum(proposal.multipliers, 0))
    slack = jnp.clip(values[1:], -SLACK_REACH * proposal.gradient_norms[1:], 0)
    return limits.merit(DISCOUNT * penalties, values) + DISCOUNT * jnp.sum(multipliers * slack)
