from typing import NamedTuple

import numpy as np
import pytest

import jade


class Wire(NamedTuple):
    gauge: object
    turns: object


SPACE = {
    "wire": Wire(jade.Choice([0.5, 0.1, 0.3]), jade.Integer([1, -2], [3, 2])),
    "plate": [jade.Real(0.1, 0.35, step=0.1), jade.Real(np.zeros((2, 2)), 1.0)],
}


def test_points_have_the_structure_and_the_values_of_the_space():
    x = jade.DE(population_size=400).sample(jade.Problem.external(SPACE), 0)
    assert set(np.asarray(x["wire"].gauge)) == {0.1, 0.3, 0.5}
    assert set(np.asarray(x["wire"].turns[:, 1])) == {-2, -1, 0, 1, 2}
    assert np.unique(x["plate"][0]) == pytest.approx([0.1, 0.2, 0.3])
    assert x["plate"][1].shape == (400, 2, 2)


def test_x0_must_be_a_value_of_its_domain():
    problem, solver = jade.Problem.external(SPACE), jade.DE(population_size=400)
    x0 = {"wire": Wire(0.3, [3, -2]), "plate": [0.3, np.eye(2)]}
    assert solver.sample(problem, 0, x0=x0)["wire"].turns[-1].tolist() == [3, -2]
    with pytest.raises(ValueError, match=r"wire\.gauge = 0\.2"):
        solver.sample(problem, 0, x0=x0 | {"wire": Wire(0.2, [3, -2])})
    with pytest.raises(ValueError, match="structure of the space"):
        solver.sample(problem, 0, x0=[1.0])


def test_a_step_that_divides_the_range_reaches_its_end():
    x = jade.DE(population_size=400).sample(jade.Problem.external(jade.Real(0, 0.3, step=0.1)), 0)
    assert x.max() == 0.3
