import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import solve_with
from known_optima import CONVEX, SIZE, Convex, errors_against_slsqp, unit_run

import jade
from jade.local.lagrangian import probes
from jade.local.lagrangian.augmented import Augmented
from jade.local.lagrangian.lagrangian import AugmentedLagrangian

METHOD = AugmentedLagrangian()
PARTS = 60

# Share a budget: minimise Σ cᵢ/xᵢ with Σ xᵢ = 20, each xᵢ ≤ 1, and x₀ ≥ 0.6 as a constraint.
# The constraints are written in a unit of the test's choice.
BUDGET = jade.Problem(
    lambda x, costs, unit: jnp.sum(costs / x),
    jade.Real([0.01] * PARTS, 1),
    lambda x, costs, unit: unit * (0.6 - x[0]),
    lambda x, costs, unit: unit * (x.sum() - 20),
)


def test_it_agrees_with_slsqp():
    errors = errors_against_slsqp(METHOD)
    assert np.median(errors.fun) < 1e-7
    assert np.median(errors.point) < 1e-5
    assert np.median(errors.multipliers) < 1e-4
    assert errors.fun.max() < 0.1


@pytest.mark.parametrize("unit", [1.0, 1e3, -1e-2], ids=["plain", "large", "negative"])
def test_it_finds_the_closed_form_of_a_shared_budget(unit):
    costs = np.random.default_rng(0).uniform(1, 4, PARTS)
    costs[0] = 1 if unit > 0 else 100  # so that x₀ wants to pass its limit, whichever way it faces
    costs[1] = 100  # so that x₁ is on its upper bound
    # The others have cᵢ/xᵢ² = ν, the equality's multiplier, and share what is left.
    roots = np.sqrt(costs[2:])
    rest = 18.4 * roots / roots.sum()
    nu = (roots.sum() / 18.4) ** 2
    multipliers = np.array([nu - costs[0] / 0.6**2, nu]) / unit

    result, outcome = solve_with(
        METHOD, BUDGET, np.full(PARTS, 0.5), args=(costs, unit), max_evaluations=200_000
    )
    assert result.feasible
    np.testing.assert_allclose(outcome.point, [0.6, 1, *rest], atol=1e-4)
    np.testing.assert_allclose(outcome.multipliers, multipliers, rtol=1e-3)


def test_it_gives_up_in_its_first_round_where_the_model_fails():
    data = Convex.random(0)._replace(cliff=-3.0)
    result, _ = solve_with(METHOD, CONVEX, np.zeros(SIZE), args=(data,))
    assert result.nfev < 2 * (1 + probes.PROBES)


def test_the_function_and_its_gradient_are_the_textbooks():
    # An equality, an active inequality and an inactive one.
    values = np.array([1.5, 0.3, 0.2, -2.0])
    units = np.array([2.0, 0.5, 4.0, 1.0])
    multipliers = np.array([-0.7, 0.4, 0.9])
    penalty = 10.0
    merit = Augmented(units, multipliers, np.array([0, -np.inf, -np.inf]), np.zeros(3), penalty)

    def textbook(values):
        """Less the constant ‖λ‖²/2ρ, which Jade's form has besides."""
        f, h, active, _ = values / units
        equality = multipliers[0] * h + penalty / 2 * h**2
        inequality = multipliers[1] * active + penalty / 2 * active**2
        return f + equality + inequality - multipliers[2] ** 2 / (2 * penalty)

    constant = multipliers @ multipliers / (2 * penalty)
    np.testing.assert_allclose(jax.jit(merit.at)(values), textbook(values) + constant)
    gradient = jax.jit(jax.grad(textbook))(values)
    np.testing.assert_allclose(jax.jit(merit.gradient_weights)(values), gradient)


def test_probes_measure_the_length_of_each_gradient():
    box = unit_run().box  # not under jit, as it is cached
    jacobian = np.random.default_rng(0).normal(size=(3, SIZE)) * [[1], [1e-4], [1e4]]
    point = jnp.full(SIZE, 0.5)

    def measure(label):
        return probes.units(point, jacobian @ probes.around(box, point, label))

    found = np.sqrt(np.mean(np.square(jax.jit(jax.vmap(measure))(np.arange(200))), axis=0))
    expected = np.linalg.norm(jacobian, axis=1) / [SIZE**0.5, 1, 1]
    np.testing.assert_allclose(found, expected, rtol=0.07)  # over five standard errors
