"""The Jacobian of a model without derivatives, for a local solve of a front.

The steps are those of `models/differences.py`, but measured by the front and not by the box. A
one-sided quotient with the step h is biased:

    q(h) = f' + f'' h / 2 + O(h²)

Where rounding needs long steps, as in float32, that would make a point on the side of a narrow
valley look stationary. So a row's solve then begins with a second quotient, for another step k,
which gives f'' = 2 (q(h) - q(k)) / (h - k). All its quotients are corrected by that.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.models import differences
from jade.tradeoffs.front_scales import Zoomed
from jade.tradeoffs.groups import Group
from jade.tradeoffs.projection_state import Bend
from jade.tradeoffs.scalarisation import Aim

OTHER_STEP, USUAL_STEP, MEASURED = range(3)  # the stages: which quotient is next, if any
COARSE = 1e-12  # a rounding error of z from which the bias is worth measuring
COARSE_STRETCH = 3  # of the steps then, which no longer have that bias to fear


class OneSided(NamedTuple):
    jacobian: Array  # (rows, D)
    errors: Array  # (rows, D): what rounding may have done to each entry
    complete: Array  # (): false for the other quotient, which serves only to find f''
    bend: Bend


def unmeasured(aim: Aim, values: Array) -> Bend:
    """For a model with such values."""
    stage = jnp.where(_is_corrected(aim), OTHER_STEP, MEASURED).astype(jnp.int32)
    return Bend(stage=stage, entries=jnp.zeros((len(values), len(aim.origin))))


def probes(box: Box, aim: Aim, bend: Bend, at: Group) -> Array:
    """A point for each continuous variable, beside the one point `at`."""
    usual, other = _steps(box, aim, at)
    steps = jnp.where(bend.stage == OTHER_STEP, other, usual)
    return box.clip(at.points[:, None] + jnp.diag(steps)[:, ~box.discrete])


def estimate(box: Box, aim: Aim, bend: Bend, at: Group, probes: Group) -> OneSided:
    usual, other = (steps[None] for steps in _steps(box, aim, at))
    quotients = differences.jacobian(box, at.points, at.values, probes.points, probes.values)
    measured = 2 * (quotients - bend.entries) / (usual - other)
    measured = jnp.where(jnp.isfinite(measured), measured, 0)
    second = jnp.where(bend.stage == USUAL_STEP, measured, bend.entries)
    complete = bend.stage != OTHER_STEP
    half_an_ulp = np.finfo(quotients.dtype).eps / 2 * abs(at.values)
    return OneSided(
        jacobian=quotients - second * usual / 2,
        errors=jnp.where(usual != 0, half_an_ulp[:, None] / abs(usual), 0),
        complete=complete,
        bend=Bend(
            stage=jnp.minimum(bend.stage + 1, MEASURED),
            entries=jnp.where(complete, second, quotients),
        ),
    )


def _steps(box: Box, aim: Aim, at: Group) -> tuple[Array, Array]:
    """h, towards the middle of the box, and k, which is -h if that fits and otherwise 2 h."""
    point = at.points
    noise = aim.rounding(at.values).max() * jnp.where(_is_corrected(aim), COARSE_STRETCH**2, 1)
    length = differences.steps(Zoomed(box, aim.lengths), point, noise)
    below = point - box.lower
    above = box.upper - point
    usual = jnp.where(below <= above, length, -length)
    return usual, jnp.where(jnp.minimum(below, above) >= length, -usual, 2 * usual)


def _is_corrected(aim: Aim) -> Array:
    return aim.final & (aim.rounding(aim.anchor).max() + np.finfo(aim.anchor.dtype).eps > COARSE)
