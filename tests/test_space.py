from typing import NamedTuple

import jax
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


@pytest.mark.quick
def test_points_have_the_structure_and_the_values_of_the_space():
    x = jade.DE(population_size=400).sample(jade.Problem.external(SPACE), 0)
    assert set(np.asarray(x["wire"].gauge)) == {0.1, 0.3, 0.5}
    assert set(np.asarray(x["wire"].turns[:, 1])) == {-2, -1, 0, 1, 2}
    assert np.unique(x["plate"][0]) == pytest.approx([0.1, 0.2, 0.3])
    assert x["plate"][1].shape == (400, 2, 2)


@pytest.mark.quick
def test_x0_must_be_a_value_of_its_domain():
    problem, solver = jade.Problem.external(SPACE), jade.DE(population_size=400)
    x0 = {"wire": Wire(0.3, [3, -2]), "plate": [0.3, np.eye(2)]}
    assert solver.sample(problem, 0, x0=x0)["wire"].turns[0].tolist() == [3, -2]
    with pytest.raises(ValueError, match=r"wire\.gauge = 0\.2"):
        solver.sample(problem, 0, x0=x0 | {"wire": Wire(0.2, [3, -2])})
    with pytest.raises(ValueError, match="structure of the space"):
        solver.sample(problem, 0, x0=[1.0])


def test_a_step_that_divides_the_range_reaches_its_end():
    x = jade.DE(population_size=400).sample(jade.Problem.external(jade.Real(0, 0.3, step=0.1)), 0)
    assert x.max() == 0.3


METALS = {"steel": {"rho": 7.9, "e": [210, 1]}, "=alu": {"rho": 2.7, "e": [70, 1]}}


@pytest.mark.parametrize("on_host", [False, True])
def test_rows_go_to_the_functions_and_names_to_the_reports(on_host):
    space = {
        "metal": jade.Choice(METALS, shape=2),
        "n": jade.Integer(1, 3),
        "d": jade.Choice([2, 4]),
    }
    problem = jade.Problem(
        lambda x: x["metal"]["rho"][0] - x["metal"]["e"][0][1] + x["n"] / x["d"], space
    )
    problem = problem.on_host() if on_host else problem
    result = jade.minimize(problem, 0, solver=jade.DE(), runs=2, max_evaluations=300)
    assert result.best.x["metal"]["rho"].tolist() == [2.7, 7.9] and "=alu" in repr(result)
    jade.save("result.jade", result)
    for row in (result.table()[1], jade.load("result.jade").best.table()[0]):
        assert list(row.values())[:4] == [4, "=alu", "steel", 1] and type(row["n"]) is int
    for given in (["=alu", "steel"], result.best.x["metal"]):
        x0 = {"metal": given, "n": 1, "d": 4}
        assert jade.DE().sample(problem, 0, x0=x0)["metal"]["rho"][0].tolist() == [2.7, 7.9]
    with pytest.raises(ValueError, match="'brass' is not one of"):
        jade.minimize(problem, 0, x0={"metal": ["brass", "steel"], "n": 1, "d": 4})


def test_a_table_is_taken_by_rows_and_a_bad_row_is_named():
    class Frame:
        def iterrows(self):
            return METALS.items()

    assert jade.Choice(Frame()).values["rho"].tolist() == [7.9, 2.7]
    with pytest.raises(ValueError, match="same fields, but 'b' has"):
        jade.Choice({"a": {"x": 1}, "b": {"y": 1}})
    with pytest.raises(TypeError, match="grade of 'a' must be a number"):
        jade.Choice({"a": {"grade": "S355"}})


def test_words_need_the_host():
    problem = jade.Problem(lambda x: float(x == "flat"), jade.Choice(["flat", "ribbed"]))
    assert jade.minimize(problem.on_host(), 0, solver=jade.DE()).x == "ribbed"
    with pytest.raises(TypeError, match=r"words.*on_host"):
        jade.minimize(problem, 0)


@pytest.mark.parametrize("step", [None, 1])
def test_log_spreads_points_over_the_decades(step):
    problem = jade.Problem.external(jade.Real(1, 1e6, step, log=True))
    drawn = np.asarray(jade.DE(population_size=6000).sample(problem, 0, x0=[1, 1e6, 777]))
    assert drawn[:3].tolist() == [1, 1e6, pytest.approx(777, rel=1e-14)]
    np.testing.assert_allclose(np.histogram(np.log10(drawn), 6, (0, 6))[0], 1000, atol=120)
    assert step is None or (drawn % 1 == 0).all()
    with pytest.raises(ValueError, match="must be positive"):
        jade.Problem.external(jade.Real(0, 1, log=True))


def test_derivatives_stay_in_the_users_units_with_log():
    def answer(a, lower):
        problem = jade.Problem(
            lambda x: x.sum() + a / x[0], jade.Real([0.01, lower], 100, log=True)
        )
        result = jade.minimize(problem, 0, max_evaluations=2000)
        return jax.numpy.append(result.x, result.fun)

    found = jax.jacfwd(answer, (0, 1))(4.0, 0.5)
    np.testing.assert_allclose(found, [[0.25, 0, 0.5], [0, 1, 1]], atol=1e-6)


def test_bounds_that_span_decades_need_no_help():
    hertz = np.geomspace(1e2, 1e8, 25)

    def impedance(x):
        return jax.numpy.log(abs(x[0] + x[1] / (1 + 2j * np.pi * hertz * x[1] * x[2])))

    measured = impedance(np.array([12.0, 4.7e4, 3.3e-11]))
    space = jade.Real([1e-3, 1e-3, 1e-13], [1e7, 1e7, 1])
    problem = jade.Problem(lambda x: ((impedance(x) - measured) ** 2).sum(), space)
    np.testing.assert_allclose(
        jade.minimize(problem, 0, runs=5).x, [[12, 4.7e4, 3.3e-11]] * 5, 1e-4
    )
