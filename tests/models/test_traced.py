import jax.numpy as jnp
import numpy as np
import pytest

import jade
from jade.models import TracedModel


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dimension", [6, 60])
def test_a_batch_has_its_constraints_in_the_users_order(order, dimension):
    def limits(x):
        return x.reshape(2, -1).ravel(order)

    model = TracedModel(jade.Problem(jnp.sum, jade.Real(np.zeros(dimension), 1), limits), ())
    points = np.random.default_rng(0).random((dimension, 3))
    expected = np.transpose([limits(x) for x in points.T])
    for evaluate in (model.evaluate, model.evaluate_rows):
        np.testing.assert_array_equal(evaluate(points)[1:], expected)
