import itertools

import numpy as np
import pytest

import jade
from jade.problems import rastrigin

# The published designs.
OPTIMA = {
    "three_bar_truss": [0.7886751376014, 0.4082482819599],
    "spring": [0.35671785021031, 0.05168906567225, 11.28895927857073],
    "pressure_vessel": [0.778168641375, 0.384649162628, 40.319618724099, 200],
    "pressure_vessel_stepped": [0.8125, 0.4375, 42.098446, 176.636596],
    "welded_beam": [0.24436897580173, 6.2175197151746, 8.29147139048684, 0.24436897580173],
    "speed_reducer": [3.5, 0.7, 17, 7.3, 7.71531991147825, 3.35021466609645, 5.28665446498022],
    "himmelblau": [78, 33, 27.07099710517604, 45, 44.96924255010549],
}


@pytest.mark.parametrize("name", OPTIMA)
@pytest.mark.quick
def test_published_designs(name):
    problem = jade.problems.get(name)
    fun, inequality, _ = problem.evaluate(np.array(OPTIMA[name], float))
    assert fun == pytest.approx(problem.best_value, rel=1e-7)
    assert inequality.max() == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("number", range(1, 25))
def test_cec2006_against_pygmo(number):
    pygmo = pytest.importorskip("pygmo")
    theirs, ours = pygmo.problem(pygmo.cec2006(number)), jade.problems.get(f"g{number:02}")
    lower, upper = theirs.get_bounds()
    np.testing.assert_allclose(
        np.broadcast_arrays(*ours.space.grid()[:2]), [lower, upper], atol=1e-5
    )
    best = theirs.extract(pygmo.cec2006).best_known()
    for x in [*np.random.default_rng(number).uniform(lower, upper, (10, len(lower))), best]:
        fun, g, h = ours.evaluate(x)
        values = np.hstack([part for part in (fun, h, g) if part is not None])
        np.testing.assert_allclose(values, theirs.fitness(x), rtol=1e-9, atol=1e-7)
    assert fun == pytest.approx(ours.best_value, abs=1e-4) and ours.equality_tolerance == 1e-4


def test_the_gear_train_by_enumeration():
    products = np.unique([a * b for a, b in itertools.product(range(12, 61), repeat=2)])
    least = ((1 / 6.931 - products[:, None] / products) ** 2).min()
    problem = jade.problems.get("gear_train")
    assert problem.best_value == pytest.approx(least, rel=1e-9, abs=0)
    assert problem.objective(np.array([16.0, 19, 43, 49])) == pytest.approx(least, rel=1e-9, abs=0)


def test_keane_is_g02():
    x = np.random.default_rng(0).uniform(0, 3, 20)
    keane, g02 = (jade.problems.get(name, 20).evaluate(x) for name in ("keane", "g02"))
    assert keane[0] == pytest.approx(g02[0]) and (np.sign(keane[1]) == np.sign(g02[1])).all()


def test_rastrigin_has_its_optimum_on_all_constraints():
    problem, best = jade.problems.get("rastrigin", 8), rastrigin.optimum(8)
    assert problem.objective(best) == 1 and not problem.inequality(best).any()
    nearby = best + 0.01 * np.random.default_rng(0).normal(size=(100, 8))
    assert all(problem.inequality(x).max() > 0 for x in nearby if problem.objective(x) < 1)


def test_wrong_names_and_dimensions():
    with pytest.raises(ValueError, match="choose from three_bar_truss"):
        jade.problems.get("truss")
    with pytest.raises(ValueError, match="spring has 3 variables"):
        jade.problems.get("spring", 5)
