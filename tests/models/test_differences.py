"""Finite differences against closed forms, inside the box and on its bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jade
from jade.core.box import Box
from jade.models import differences

BOX = Box(jade.Real([-1, 0.5], [2, 3]), np.dtype(np.float64))
INSIDE = np.array([0.3, 1.7])
CORNER = np.array([2.0, 0.5])
ONE_SIDED = [differences.probes, differences.probes_of_an_answer]


def model(x):
    """Two values, which are NaN outside `BOX`."""
    inside = (x[0] >= -1) & (x[0] <= 2) & (x[1] >= 0.5) & (x[1] <= 3)
    return jnp.where(inside, jnp.stack([jnp.exp(x[0]) * x[1], x[0] - x[1] ** 3]), jnp.nan)


def exact_jacobian(x):
    return np.array([[np.exp(x[0]) * x[1], np.exp(x[0])], [1, -3 * x[1] ** 2]])


def one_sided(probes_of, function, box, point):
    probes = probes_of(box, point)
    return differences.jacobian(box, point, function(point), probes, function(probes))


@pytest.mark.parametrize("probes_of", ONE_SIDED)
@pytest.mark.parametrize("point", [INSIDE, CORNER])
def test_one_sided_differences_have_half_the_digits(probes_of, point):
    found = one_sided(probes_of, model, BOX, point)
    np.testing.assert_allclose(found, exact_jacobian(point), rtol=1e-6)


@pytest.mark.parametrize("probes_of", ONE_SIDED)
def test_a_box_narrower_than_the_step_shortens_it_and_an_integer_is_left_alone(probes_of):
    top = 1 + 2.0**-30
    box = Box([jade.Integer(0, 5), jade.Real(1, top)])

    def ramp(x):
        return (x[0] + 4 * jnp.clip(x[1], 1, top))[None]

    found = one_sided(probes_of, ramp, box, np.array([2.0, 1.0]))
    np.testing.assert_allclose(found, [[0, 4]])


def test_the_step_at_an_answer_does_not_grow_with_the_box():
    vast = Box(jade.Real([-1e9], 1e9))
    found = one_sided(differences.probes_of_an_answer, jnp.exp, vast, np.zeros(1))
    np.testing.assert_allclose(found, [[1]], rtol=1e-6)


@pytest.mark.parametrize(("noise", "step"), [(0, 2.0**-26), (1e-6, 2e-3), (1, 0.1)])
def test_the_step_is_the_root_of_the_noise_up_to_a_limit(noise, step):
    found = differences.steps(Box(jade.Real([0], 2)), np.ones(1), noise)
    np.testing.assert_allclose(found, [step])


@pytest.mark.parametrize(("point", "error"), [(INSIDE, 1e-9), (CORNER, 1e-4)])
def test_central_differences_are_of_second_order_except_on_a_bound(point, error):
    found = differences.central(model, BOX, point, np.ones(2))
    np.testing.assert_allclose(found, exact_jacobian(point), rtol=error)


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_central_differences_can_be_differentiated_beside_a_fixed_variable(differentiate):
    box = Box(jade.Real([0, 2], [3, 2]))

    def gradient(point):
        return differences.central(lambda x: x[0] ** 3 * x[1], box, point, np.ones(2))

    point = jnp.array([1.0, 2.0])
    np.testing.assert_allclose(gradient(point), [6, 0], rtol=1e-8)
    np.testing.assert_allclose(differentiate(gradient)(point), [[12, 3], [0, 0]], rtol=1e-8)


def test_a_gradient_comes_from_the_side_on_which_the_objective_exists():
    box = Box(jade.Real([0, 0, 0, 0, 1], [4, 4, 4, 4, 1]))
    evaluated = []

    def evaluate(x):
        evaluated.extend(x.T)
        fails = (x[1] > 1) | (x[2] < 1) | (x[3] != 1)
        return np.where(fails, np.inf, np.arange(1, 6) @ x**2)[None]

    found = differences.gradient_from_either_side(evaluate, box, np.ones(5), 15.0)
    np.testing.assert_allclose(found, [2, 4, 6, np.nan, 0], rtol=1e-6)
    assert len(evaluated) == 6  # four variables can move, and two of them are tried twice
