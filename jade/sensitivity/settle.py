"""From an answer to the optimum beside it, and whether that optimum is smooth.

A search stops near an optimum, not on it. Newton's method covers the rest, and what it finds is
then checked against the model: a step can cross a kink, a jump or a limit that it did not see.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.models import TracedModel
from jade.sensitivity import active, kkt
from jade.sensitivity.active import Conditions
from jade.sensitivity.scales import by_precision, grain, sizes
from jade.sensitivity.staging import as_a_constant, traced_once
from jade.sensitivity.system import System
from jade.support.trees import choose
from jade.support.xla import matvec, vecmat

SHORT = 0.01  # the longest way from a converged answer to its optimum, as a share of its size
FREE_STEPS = 4  # in which to find the active set; after them each step must be shorter
MOST_STEPS = 80  # at a flat optimum, such as that of x⁴, a step covers only a third of the way
LAST_STEP = (1e-7, 1e-4)  # a step this short, as a share of x, has converged: float64, float32
NEAR = 8  # how many grains from the optimum the nearest probes for a kink lie
FAR = 128  # the same, for the probes that they are compared with


class Expansion(NamedTuple):
    """The model to second order at a point, and the limits that hold the point."""

    point: Array
    found: Conditions
    values: Array
    jacobian: Array
    hessian: Array


class Settled(NamedTuple):
    local: Expansion
    system: System  # the KKT equations, linearised there
    converged: Array  # the answer is at an optimum, where the first derivatives are continuous
    smooth: Array  # and so are the second


class _Newton(NamedTuple):
    local: Expansion
    solved: Array
    following: Array
    length: Array
    steps: Array
    going: Array


def settle(model: TracedModel, point: Array, fun: Array) -> Settled:
    """Find the optimum that an answer stands for. Without one, the answer itself is returned.

    JAX takes the outcome for a constant.
    """
    unknowns = jnp.zeros(2 * len(point) + model.constraints.count, point.dtype)
    square = jnp.zeros(unknowns.shape * 2, point.dtype)
    form = Settled(
        local=_unexpanded(model, point),
        system=System(matrix=square, inverse=square, scale=unknowns),
        converged=jnp.array(False),
        smooth=jnp.array(False),
    )
    return as_a_constant(_settle, form, model, point, fun)


def _unexpanded(model: TracedModel, point: Array) -> Expansion:
    """The point, with zeros for all else."""
    size = len(point)
    rows = 1 + model.constraints.count
    nothing = jnp.zeros(rows - 1 + size, point.dtype)
    shapes = [(rows,), (rows, size), (size, size)]
    unheld = Conditions(nothing, nothing != 0, nothing)
    return Expansion(point, unheld, *(jnp.zeros(shape, point.dtype) for shape in shapes))


def _settle(model: TracedModel, point: Array, fun: Array) -> Settled:
    box = model.box
    start = _unexpanded(model, point)
    endless = jnp.array(jnp.inf, point.dtype)
    first = _Newton(start, jnp.array(False), point, endless, jnp.array(0), jnp.array(True))
    last = lax.while_loop(lambda now: now.going, lambda now: _step(model, now), first)

    local = last.local
    # Limits that are reached at no price did not hold the steps, but may stop a move.
    above, below = _limits(model, 4 * grain(box, local.point), local)
    local = local._replace(found=local.found._replace(active=local.found.active | above | below))

    gain = fun - local.values[0]
    short = (abs(local.point - point) <= SHORT * sizes(box, local.point)).all()
    # No search can place a variable more finely than the objective's last digits show.
    short |= abs(gain) <= 8 * np.finfo(point.dtype).eps * abs(fun)
    continuous, smooth = _probe(model, local)
    converged = last.solved & short & (gain >= -_value_noise(model, local)) & continuous
    local = choose(converged, local, start)
    system = kkt.linearise(model, local.found, local.point, local.jacobian, local.hessian)
    return Settled(local=local, system=system, converged=converged, smooth=converged & smooth)


@traced_once
def slope_noise(model: TracedModel, local: Expansion) -> Array:
    """The slope of the Lagrangian that rounding could leave, in each variable."""
    return _sum_noise(local) + matvec(abs(local.hessian), grain(model.box, local.point))


def _step(model: TracedModel, before: _Newton) -> _Newton:
    """Choose the limits to hold, judge the point, and take a step of Newton's method."""
    box = model.box
    point = before.following
    held = before.local.found
    values, jacobian = kkt.first_order(model, point)
    local = before.local._replace(point=point, values=values, jacobian=jacobian)
    fine = grain(box, point)
    is_first = before.steps == 0
    above, below = _limits(model, jnp.where(is_first, active.reach(box, point), 4 * fine), local)
    # A step along a curved limit leaves it a little.
    above |= held.active & (held.side > 0)
    below |= held.active & (held.side < 0)
    found = active.priced(box, point, jacobian, above, below)
    is_equality = np.pad(model.constraints.is_equality, (0, len(point)))
    two_sided = jnp.concatenate([model.constraints.is_equality, box.free_width == 0])
    found = found._replace(
        active=two_sided | (found.multipliers != 0),
        # At no price, an equality would go from one end of its tolerance to the other for ever.
        side=jnp.where(is_equality & ~is_first, held.side, found.side),
    )

    hessian = kkt.hessian(model, found, point)
    normals = kkt.normals(found, jacobian)
    gaps = kkt.gaps(model, found, point, values)
    slope = jacobian[0] + vecmat(found.multipliers, normals)
    system = kkt.linearise(model, found, point, jacobian, hessian)
    step = system.solve(jnp.concatenate([slope, gaps]))
    move, repricing = jnp.split(step, [len(point)])
    found = found._replace(multipliers=jnp.where(found.active, found.multipliers + repricing, 0))
    local = local._replace(found=found, hessian=hessian)

    slope = jacobian[0] + vecmat(found.multipliers, normals)
    flat = (abs(slope) <= slope_noise(model, local)) | (box.free_width == 0)
    play = matvec(abs(normals), fine) + 2 * model.constraints.tolerance * is_equality
    room = jnp.nan_to_num(matvec(abs(jacobian[1:]), fine), posinf=0)
    solved = flat.all() & (abs(gaps) <= play).all() & jnp.isfinite(hessian).all()
    solved &= (model.constraints.excess(values) <= room + play[: len(room)] / 2).all()

    following = box.clip(point + jnp.where(box.free_width > 0, jnp.nan_to_num(move), 0))
    # Along a narrow valley, a slope that passes for rounding can still lead far.
    moved = abs(following - point)
    digits = by_precision(point, *LAST_STEP)
    solved &= (moved <= digits * sizes(box, point)).all()
    # The first point is not taken as it is, since a step gains its last digits.
    done = solved & ~is_first & (moved.max() <= digits * abs(point).max())
    length = moved.max()
    going = (before.steps < FREE_STEPS) | (length < 0.95 * before.length)
    going &= ~done & (before.steps < MOST_STEPS)
    return _Newton(local, solved, following, length, before.steps + 1, going)


@traced_once
def _limits(model: TracedModel, move: Array, local: Expansion) -> tuple[Array, Array]:
    at = (local.point, local.values, local.jacobian)
    return active.limits_within(move, model.box, model.constraints, *at)


def _probe(model: TracedModel, local: Expansion) -> tuple[Array, Array]:
    """Look to both sides for a break in the first derivatives, and in the second.

    A smooth slope changes in step with the distance. Across a kink it changes all at once.
    """
    box = model.box
    found = local.found
    count = model.constraints.count
    size = sizes(box, local.point)
    fine = grain(box, local.point)
    free = ~found.active[count:]
    numbers = np.random.default_rng(0)
    generic = numbers.uniform(0.5, 1, len(size)) * numbers.choice([-1, 1], len(size))
    wide = by_precision(size, 1e6, 5e3)
    offsets = np.outer(generic, [NEAR, -NEAR, FAR, -FAR, wide, -wide]).astype(size.dtype)
    points = box.clip(local.point[:, None] + offsets * jnp.where(free, fine, 0)[:, None]).T
    moves = points - local.point[None]
    values, jacobians = jax.vmap(lambda x: kkt.first_order(model, x))(points)

    def turned(jacobian: Array) -> Array:
        return jnp.where(free, kkt.weighted(found, jacobian - local.jacobian), 0)

    turns = jax.vmap(turned)(jacobians)
    noise = slope_noise(model, local)[None]
    near = abs(turns[:2])
    far = abs(turns[2:4])
    continuous = (near <= far / 2 + noise).all()
    # At the tip of a cone the Hessian is so large that `noise` would excuse anything.
    sudden = (near - _sum_noise(local)[None]) * size[None]
    continuous &= sudden.max() <= (far * size[None]).max() / 2
    rises = jax.vmap(lambda row: kkt.weighted(found, row - local.values))(values[:2])
    continuous &= (abs(rises) <= _value_noise(model, local)).all()

    expected = jnp.where(free[None], jnp.matmul(moves, local.hessian, precision="highest"), 0)
    unsigned = jnp.matmul(abs(moves), abs(local.hessian), precision="highest")
    bent = abs(turns - expected) <= 0.01 * unsigned + noise
    # A constraint that is flat on one side, or jumps, gives no warning of its limit.
    warns = (local.jacobian[1:] != 0).any(axis=1) | model.constraints.is_equality
    regular = bent.all(axis=1) & (warns[None] | (values[:, 1:] <= 0)).all(axis=1)
    # A model that adds x to much larger numbers does not feel the shorter moves.
    return continuous, regular[:4].all() | regular[4:].all()


def _sum_noise(local: Expansion) -> Array:
    """The rounding of the terms that cancel in the slope of the Lagrangian."""
    pulls = vecmat(abs(local.found.multipliers), abs(kkt.normals(local.found, local.jacobian)))
    return by_precision(pulls, 1e-10, 1e-5) * (abs(local.jacobian[0]) + pulls)


@traced_once
def _value_noise(model: TracedModel, local: Expansion) -> Array:
    """The change of the objective that is no sign of a jump. It allows for an inner solver."""
    size = sizes(model.box, local.point)
    constraints = model.constraints
    fine = grain(model.box, local.point)
    prices = local.found.multipliers[: constraints.count]
    own = by_precision(size, 1e-7, 2e-6) * abs(local.values[0])
    of_slopes = NEAR * jnp.sum(abs(local.jacobian[0]) * fine)
    # Near 0 the objective may be what is left of larger terms, of which the curvature tells.
    free = jnp.where(local.found.active[constraints.count :], 0, size)
    terms = jnp.sum(free * matvec(abs(local.hessian), free))
    of_terms = by_precision(size, 1e-11, 2e-7) * terms
    of_equalities = 2 * constraints.tolerance * jnp.sum(abs(prices) * constraints.is_equality)
    return own + of_slopes + of_terms + of_equalities
