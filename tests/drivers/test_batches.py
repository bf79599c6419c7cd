"""Batches under the user's `vmap`: one by one in one kernel, or in lock-step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOWL, finish, start_python

import jade
from jade.support import kernel

# The same bowl, with an operation that one kernel may not hold.
SORTED = jade.Problem(lambda x, a: jnp.sum(jnp.sort(x) ** 2), BOWL.space, BOWL.inequality)
LAYOUTS = pytest.mark.parametrize("problem", [BOWL, SORTED], ids=["one kernel", "lock-step"])


@LAYOUTS
@pytest.mark.core
def test_each_case_of_a_grid_gets_its_own_arguments_and_budget(problem):
    def solve(a, budget):
        return jade.minimize(problem, 0, args=(a,), runs=3, max_evaluations=budget)

    limits, budgets = np.linspace(1, 5, 7), np.array([300, 400])
    grid = jax.jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None))).lower(limits, budgets)
    assert ("xla_cpu_small_call" in grid.as_text()) == (problem is BOWL and kernel.TESTED)
    result = grid.compile()(limits, budgets)
    expected = np.broadcast_to(limits[:, None, None] ** 2 / 2, (7, 2, 3))
    np.testing.assert_allclose(result.fun, expected, rtol=1e-9)
    assert (result.nfev <= budgets[:, None]).all() and result.converged.all()
    np.testing.assert_array_equal(result.history.fun[..., -1], result.fun)
    first = np.asarray(result.history.fun[..., 0])
    assert (first[:, 0] == first[:, 1]).all() and len(set(first[0, 0])) == 3


@LAYOUTS
def test_a_million_cases_need_memory_only_for_what_is_read(problem):
    def least(a):
        return jade.minimize(problem, 0, args=(a,)).fun

    cases = jax.ShapeDtypeStruct((10**6,), float)
    memory = jax.jit(jax.vmap(least)).lower(cases).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 100 * 10**6  # a history alone would take 3,000 bytes a case


def test_a_function_that_first_names_minimize_is_traced_once():
    code = """import jax, jade
space, traces = jade.Real(0, 1), []
function = jax.jit(lambda: traces.append(jade.minimize))
function(), function()
print(len(traces))"""
    assert finish(start_python("-c", code)).stdout.strip() == "1"


def test_no_cases():
    result = jax.vmap(lambda a: jade.minimize(BOWL, 0, args=(a,)))(jnp.zeros(0))
    assert result.x.shape == (0, 2)


def test_an_accelerator_gets_lock_step_from_the_same_trace():
    solve = jax.jit(jax.vmap(lambda a: jade.minimize(BOWL, 0, args=(a,)).fun))
    lowered = solve.trace(jnp.ones(3)).lower(lowering_platforms=("cuda",))
    assert "xla_cpu_small_call" not in lowered.as_text()


def test_cases_may_lie_on_several_devices():
    least = jax.vmap(lambda a: jade.minimize(BOWL, 0, args=(a,), solver=jade.Local()).fun)
    mesh = jax.sharding.Mesh(np.array(jax.devices()), "cases")
    split = jax.P("cases")
    limits = jax.device_put(np.arange(1.0, 5), jax.NamedSharding(mesh, split))
    by_hand = jax.shard_map(least, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    for sweep in (least, by_hand):
        np.testing.assert_allclose(jax.jit(sweep)(limits), limits**2 / 2, rtol=1e-9)


def test_a_sweep_can_be_exported_for_any_number_of_cases():
    least = jax.vmap(lambda a: jade.minimize(BOWL, 0, args=(a,), solver=jade.Local()).fun)
    cases = jax.ShapeDtypeStruct(jax.export.symbolic_shape("cases"), float)
    limits = np.arange(1.0, 4)
    found = jax.export.export(jax.jit(least))(cases).call(limits)
    np.testing.assert_allclose(found, limits**2 / 2, rtol=1e-9)
