import chex
import jax
import numpy as np
import optax
import pytest
from helpers import BOWL, SOLVERS, assert_same_bits

import jade

pytestmark = pytest.mark.core

ARGS = (2.0,)


@pytest.mark.parametrize("solver", [jade.ADE(derivatives=False), jade.ADE.paper(), jade.DE()])
@pytest.mark.quick
def test_step_is_ask_evaluate_tell(solver):
    external = jade.Problem.external(BOWL.space)

    def values(x):
        return (x**2).sum(axis=1), 2.0 - x.sum(axis=1)

    first = stepped = solver.init(BOWL, 1, args=ARGS)
    told = solver.init(external, 1, values=values(np.asarray(solver.sample(external, 1))))
    for _ in range(3):
        stepped = solver.step(BOWL, stepped, args=ARGS)
        told = solver.tell(external, told, *values(np.asarray(solver.ask(external, told))))
    chex.assert_trees_all_equal_shapes_and_dtypes(first, stepped)
    chex.assert_trees_all_close(solver.result(BOWL, stepped), solver.result(external, told))
    np.testing.assert_allclose(stepped.members, told.members, atol=2e-6)  # moves are float32
    with pytest.raises(ValueError, match="leading axis"):
        solver.tell(external, told, np.zeros(3), np.zeros(3))


def test_a_scan_of_step_is_minimize():
    solver = jade.ADE.paper(generations=20)

    def body(state, _):
        return solver.step(BOWL, state, args=ARGS), None

    state, _ = jax.lax.scan(body, solver.init(BOWL, 4, args=ARGS), length=25)
    result = jade.minimize(BOWL, 4, args=ARGS, solver=solver)
    assert state.nfev == result.nfev == 50 + 20 * 150 and not state.running
    # Unoptimised, the two programs round differently, and each generation magnifies that.
    np.testing.assert_allclose(solver.result(BOWL, state).x, result.x, rtol=1e-3)


@pytest.mark.parametrize("name", ["paper", "de"])
def test_points_stay_in_the_box_and_no_member_gets_worse(name):
    solver, rng = SOLVERS[name], np.random.default_rng(0)
    for seed in range(4):
        lower = rng.normal(size=2) * 10.0 ** rng.integers(-8, 8, 2)
        upper = lower + rng.random(2) * 10.0 ** rng.integers(-8, 8, 2)
        problem = jade.Problem(BOWL.objective, jade.Real(lower, upper), BOWL.inequality)
        state = solver.init(problem, seed, args=ARGS)
        for _ in range(25):
            points = np.asarray(solver.ask(problem, state))
            assert ((lower <= points) & (points <= upper)).all()
            before, state = state.population.scores, solver.step(problem, state, args=ARGS)
            pairs = zip(
                np.transpose(state.population.scores).tolist(),
                np.transpose(before).tolist(),
                strict=True,
            )
            assert all(new <= old for new, old in pairs)


def test_an_optax_schedule_sets_the_rate():
    solver = jade.DE(crossover_rate=optax.linear_schedule(0.0, 1.0, 1))
    state = solver.init(BOWL, 0, args=ARGS)
    for moved in (1, 2):
        changed = np.asarray(solver.ask(BOWL, state)) != np.asarray(state.members).T
        assert np.median(changed.sum(axis=1)) == moved
        state = solver.step(BOWL, state, args=ARGS)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jade.DE("rand3bin"), "choose from rand1bin"),
        (lambda: jade.DE(population_size=3), "population_size must be at least 4"),
        (lambda: jade.ADE(crossover_rate=1.5), "crossover_rate must lie in"),
        (lambda: jade.ADE.paper(decay=[1, 2]), "use jax.vmap"),
        (lambda: jade.ADE.paper(constraint_weights=-1), "positive"),
        (
            lambda: jade.ADE.paper(population_size=50).init(jade.problems.get("keane", 100), 0),
            "need at least 128",
        ),
    ],
)
@pytest.mark.quick
def test_bad_settings_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_solvers_are_immutable():
    solver = jade.ADE.paper()
    with pytest.raises(AttributeError):
        solver.decay = 1
    assert solver.replace(decay=1).decay == 1
    assert_same_bits(solver, jade.ADE.paper())
