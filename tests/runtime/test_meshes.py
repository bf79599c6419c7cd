"""Solves inside `shard_map` and over explicit axes, where types say how arrays lie on devices."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOWL

import jade

LOCAL = jade.Local()
LIMITS = np.arange(1.0, 5)
SPLIT = jax.P("cases")


@pytest.fixture
def mesh():
    return jax.make_mesh((2,), ("cases",))


def split(mesh, array):
    return jax.device_put(array, jax.NamedSharding(mesh, SPLIT))


def sweeps(mesh, function):
    by_hand = jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=SPLIT, out_specs=SPLIT)
    return jax.jit(by_hand), jax.jit(jax.vmap(function))


square = jax.custom_vjp(jnp.square)
square.defvjp(lambda x: (x**2, x), lambda x, cotangent: (2 * x * cotangent,))


def closed_over(limit, weight):
    """The least is weight × limit² / 2. The rules of `relu` and `square` are traced later."""
    problem = jade.Problem(
        lambda x: weight * jnp.sum(square(jax.nn.relu(x))),
        BOWL.space,
        lambda x: jax.nn.relu(limit) - x.sum(),
    )
    return jade.minimize(problem, 0, solver=LOCAL).fun


def test_each_device_solves_its_own_cases_and_no_mesh_is_left_behind(mesh):
    problem = jade.Problem(lambda x, key: 1 + (x - jax.random.uniform(key)) ** 2, jade.Real(-1, 2))

    def nearest(key):
        return jade.minimize(problem, key, args=(key,), solver=LOCAL).x

    keys = jax.random.split(jax.random.key(0), 4)
    expected = jax.vmap(jax.random.uniform)(keys)
    for sweep in sweeps(mesh, nearest):
        compiled = sweep.lower(split(mesh, keys)).compile()
        assert not re.search("all-gather|all-reduce|all-to-all", compiled.as_text())
        found = compiled(split(mesh, keys))
        assert [shard.data.shape for shard in found.addressable_shards] == [(2,), (2,)]
        np.testing.assert_allclose(found, expected, atol=1e-6)
    np.testing.assert_allclose(nearest(keys[0]), expected[0], atol=1e-6)


@pytest.mark.parametrize("by_hand", [True, False], ids=["shard_map", "explicit"])
def test_derivatives_by_values_that_are_split_or_shared(mesh, by_hand):
    sweep = jax.vmap(closed_over, (0, None))
    if by_hand:
        sweep = jax.shard_map(sweep, mesh=mesh, in_specs=(SPLIT, jax.P()), out_specs=SPLIT)
    slopes = jax.jit(jax.grad(lambda *given: sweep(*given).sum(), (0, 1)))
    with jax.set_mesh(mesh):
        by_limits, by_weight = slopes(split(mesh, LIMITS), 3.0)
    np.testing.assert_allclose(by_limits, 3 * LIMITS, rtol=1e-6)
    np.testing.assert_allclose(by_weight, np.sum(LIMITS**2) / 2, rtol=1e-6)


def test_every_interface_can_be_traced_under_a_mesh(mesh):
    pair = jade.Problem(lambda x, a: jnp.stack([x**2, (x - a) ** 2]), jade.Real(-5, 5))

    def everything(limit):
        args = (limit,)
        result = jade.minimize(BOWL, 0, args=args, solver=jade.ADE.paper(), runs=2)
        front = jade.pareto(pair, 0, points=4, args=args)
        state = jade.DE().step(BOWL, jade.DE().init(BOWL, 0, args=args), args=args)
        return result.fun, front.x, state.nfev

    for sweep in sweeps(mesh, everything):
        fun, x, _ = sweep.eval_shape(split(mesh, LIMITS))
        assert (fun.shape, x.shape) == ((4, 2), (4, 4))


def test_a_model_may_not_sum_over_the_devices(mesh):
    problem = jade.Problem(lambda x, a: jax.lax.psum((x - a) ** 2, "cases"), jade.Real(0, 5))
    by_hand, _ = sweeps(mesh, lambda a: jade.minimize(problem, 0, args=(a,)).x)
    with pytest.raises(TypeError, match="cannot use an axis of the mesh"):
        by_hand(split(mesh, LIMITS))
