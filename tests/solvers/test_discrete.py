"""Samples of the discrete search. `jade bench trusses` runs the trusses in full."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import jade
from jade.local.tabu.screening import critical_constraints
from jade.models import model_of
from jade.problems import trusses


@pytest.mark.quick
def test_a_catalogue_in_its_order_or_shuffled():
    bridge, best = trusses.truss("truss10"), jade.problems.get("truss10").best_value
    space = jade.Integer([0] * 10, len(bridge.catalogue) - 1)
    problem = jade.Problem.from_model(lambda i, areas: bridge.analyse(areas[i.astype(int)]), space)
    shuffled = np.random.default_rng(1).permutation(bridge.catalogue)
    for areas, budget in ((bridge.catalogue, 2000), (shuffled, 5000)):
        result = jade.minimize(problem, 0, args=(jnp.asarray(areas),), max_evaluations=budget)
        assert result.feasible and result.fun < 1.02 * best


def test_binaries_that_switch_continuous_variables_and_keep_a_sum():
    rng = np.random.default_rng(0)
    fixed, slope, most = rng.uniform(5, 20, 14), rng.uniform(0.5, 3, 14), rng.uniform(3, 9, 14)

    def plant(x):
        on, power = x["on"], x["power"]
        return fixed @ on + slope @ power, power - most * on, [power.sum() - 30, on.sum() - 5]

    def cost(units):
        left, total = 30, fixed[list(units)].sum()
        for unit in sorted(units, key=slope.__getitem__):
            total, left = total + slope[unit] * min(left, most[unit]), max(left - most[unit], 0)
        return np.inf if left else total

    space = {"on": jade.Integer([0] * 14, 1), "power": jade.Real([0] * 14, 9)}
    result = jade.minimize(jade.Problem.from_model(plant, space), 0, max_evaluations=6000)
    assert (
        result.feasible
        and abs(result.fun - min(map(cost, itertools.combinations(range(14), 5)))) < 1e-4
    )


def test_two_discrete_variables_that_must_move_together():
    spring = jade.problems.get("rc30")
    result = jade.minimize(spring, 0, runs=4, target=spring.best_value + 1e-6)
    assert (result.status == jade.Status.TARGET_REACHED).all()


def test_many_constraints_that_are_alike_do_not_hide_the_others():
    least = np.arange(3.0, 15)

    def limits(x):
        return jnp.concatenate([jnp.full(100, least[0] - x[0]), 1 / x[1:] - 1 / least[1:]])

    here = jnp.asarray(least + 1).at[0].set(least[0])
    values = limits(here)
    effects = jnp.stack([limits(here.at[k].add(-2)) - values for k in range(12)])
    constraints = model_of(jade.Problem(jnp.sum, jade.Integer([1] * 12, 30), limits)).constraints
    assert {*range(100, 111)} <= {*critical_constraints(constraints, values, effects).tolist()}
