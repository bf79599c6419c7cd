"""Small inputs on which solvers are known to fail, for every solver."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOWL, SOLVERS, assert_same_bits
from jax import lax

import jade

solvers = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)

# Objective and constraint. They share one problem, and so one compilation per solver.
CASES = {
    "bowl": lambda x: (jnp.sum((x - 0.5) ** 2), -1.0),
    "root": lambda x: (jnp.sqrt(x[0]), -1.0),
    "nan constraint": lambda x: (x[0], 0.5 - jnp.sqrt(x[0])),
    "out of reach": lambda x: (x[0], 2 - x[0]),
    "needle": lambda x: (jnp.where(x[0] == 0.123, -1.0, x[0]), -1.0),
}


def any_case(x, index):
    return lax.switch(index, list(CASES.values()), x)


def solve(case, solver, lower, upper, **options):
    problem = jade.Problem.from_model(any_case, jade.Real(lower, upper))
    return jade.minimize(problem, 0, args=(list(CASES).index(case),), solver=solver, **options)


@solvers
def test_fixed_variables(solver):
    result = solve("bowl", solver, [1, 0], [1, 2])
    assert result.x[0] == 1 and result.x[1] == pytest.approx(0.5, abs=1e-6)
    result = solve("bowl", solver, [1, 0.1], [1, 0.1])
    assert result.x.tolist() == [1, 0.1] and result.fun == pytest.approx(0.41)


@solvers
def test_nan_loses(solver):
    assert 0 <= solve("root", solver, [-1, 0], [1, 0]).fun < 1e-4
    assert solve("nan constraint", solver, [-1, 0], [1, 0]).fun == pytest.approx(0.25)
    hopeless = solve("root", solver, [-2, 0], [-1, 0])
    assert hopeless.status == jade.Status.NO_FINITE_VALUE and "NaN" in hopeless.message


@solvers
def test_no_feasible_point_is_a_result(solver):
    result = solve("out of reach", solver, [0, 0], [1, 0])
    assert result.x[0] == pytest.approx(1, abs=1e-12) and result.violation == pytest.approx(1)
    assert not result.feasible and result.status == jade.Status.INFEASIBLE


@solvers
def test_x0_is_never_returned_worse(solver):
    assert solve("needle", solver, [0, 0], [1, 1], x0=[0.123, 0.5]).fun == -1
    assert solve("needle", solver, [0.1, 0], [0.2, 1], x0=[0.1, 0]).fun == 0.1
    with pytest.raises(ValueError, match=r"x0: x\[0\] = 0.3"):
        solve("needle", solver, [0.1, 0], [0.2, 1], x0=[0.3, 0])


@solvers
def test_an_equality(solver):
    problem = jade.Problem(lambda x: x @ x, jade.Real([-1, -1], 1), equality=lambda x: x.sum() - 1)
    result = jade.minimize(problem, 0, solver=solver, max_evaluations=200_000)
    assert result.feasible and result.fun == pytest.approx(0.5, abs=1e-4)


@solvers
def test_the_count_is_true_and_points_are_in_the_box(solver):
    """The callback also makes this a model that JAX can trace but not differentiate."""
    seen = []

    def objective(x):
        seen.append(np.array(x).reshape(-1, 2))
        return np.asarray(x).sum(axis=-1)

    problem = jade.Problem(
        lambda x: jax.pure_callback(objective, x[0], x, vmap_method="expand_dims"),
        jade.Real([0, 0], 1),
        lambda x: jnp.sqrt(x[0]) - 0.9,
    )
    for budget in (50, 51, 777, 3001):
        seen.clear()
        result = jade.minimize(problem, 0, solver=solver, max_evaluations=budget)
        points = np.concatenate(seen)
        assert result.nfev == len(points) <= budget
        assert result.nfev > budget - 150 or result.evidence.sufficient
        assert ((points >= 0) & (points <= 1)).all()
    assert result.fun < 1e-6
    with pytest.raises(ValueError, match=r"first population needs \d+"):
        jade.minimize(problem, 0, solver=solver, max_evaluations=3)


def test_derivatives_are_taken_in_the_box_too():
    seen = []

    def root(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.sqrt(x[0]) - 0.9

    problem = jade.Problem(jnp.sum, jade.Real([0, 0], 1), root)
    assert jade.minimize(problem, 0, max_evaluations=300).fun == 0
    assert np.min(seen) == 0 and np.max(seen) <= 1


@solvers
@pytest.mark.parametrize("count", [0, 3, "members"])
def test_any_number_of_constraints(solver, count):
    """Three is also the number of variables. Other tests have one."""
    count = solver.shape(3)[1] if count == "members" else count
    problem = jade.Problem(jnp.sum, jade.Real([0] * 3, 2), lambda x: np.ones(count) - x[0])
    result = jade.minimize(problem, 0, solver=solver)
    assert result.fun == pytest.approx(min(count, 1), abs=1e-6)
    assert result.inequality.shape == (count,)


@solvers
def test_one_integer_variable(solver):
    problem = jade.Problem(lambda x: (x - 2.4) ** 2, jade.Integer(0.5, 3.5))
    result = jade.minimize(problem, 0, solver=solver)
    assert result.x == 2 and result.x.shape == ()


@pytest.mark.parametrize("solver", [jade.ADE(), jade.DE()])
def test_end_values_are_drawn_as_often_as_inner_ones(solver):
    problem = jade.Problem.external(jade.Integer(0.5, 3.5))
    drawn = np.asarray(solver.replace(population_size=6000).sample(problem, 0), int)
    np.testing.assert_allclose(np.bincount(drawn), [0, 2000, 2000, 2000], atol=150)


@solvers
@pytest.mark.parametrize("devices", [None, jax.devices()[:1]], ids=["apart", "fused"])
def test_a_checkpoint_midway_changes_no_bit(solver, devices, short_slices):
    options = {"args": (2.0,), "solver": solver, "max_evaluations": 11 * math.prod(solver.shape(2))}
    options["devices"] = devices

    def stop_midway(result):
        if result.nfev > 5 * math.prod(solver.shape(2)):
            raise KeyboardInterrupt

    unbroken = jade.minimize(BOWL, 0, **options)
    with pytest.raises(KeyboardInterrupt) as stopped:
        jade.minimize(BOWL, 0, **options, checkpoint="run.jade", progress=stop_midway)
    assert_same_bits(jade.load("run.jade"), stopped.value.result)
    assert stopped.value.result.status == jade.Status.UNFINISHED
    assert_same_bits(jade.minimize(BOWL, 0, **options, checkpoint="run.jade"), unbroken)


@pytest.mark.parametrize(
    "domain",
    [
        jade.Real(0, np.inf),
        jade.Real(np.nan, 1),
        jade.Real(1, -1),
        jade.Real(0, 1, step=0),
        jade.Real([0, 0], [1, 1, 1]),
        jade.Integer(0.2, 0.8),
        jade.Choice([]),
        (0, 1),
    ],
)
def test_a_bad_domain_is_named(domain):
    with pytest.raises((ValueError, TypeError), match="variable depth"):
        jade.Problem(jnp.sum, {"width": jade.Real(0, 1), "depth": domain})


@solvers
@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda x: x, "one number per point"),
        (lambda x: None, "one number"),
        (lambda x: x[0] if x[0] > 0 else 0, r"objective.*on_host\(\)"),
        (lambda x: math.sin(x[0]), r"objective.*on_host\(\)"),
        (lambda x: np.linalg.norm(x), r"objective.*on_host\(\)"),
    ],
)
def test_a_bad_objective_gets_advice(solver, objective, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jade.minimize(jade.Problem(objective, jade.Real([0, 0], 1)), 0, solver=solver)
