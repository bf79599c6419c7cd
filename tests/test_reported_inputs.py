"""Inputs that users of other optimisers have reported, each with its right answer."""

from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jade
from jade.compat import differential_evolution
from jade.core.box import Box
from jade.core.decimals import DecimalGrid

GRIDS = [("0", "0.1"), ("0.05", "0.1"), ("-1.7", "0.3"), ("0.1", "1"), ("2.5e-4", "1e-5")]
SMALL = jade.DE(population_size=16)


def bowl(x):
    return ((x - 0.3) ** 2).sum(axis=-1)


@pytest.mark.parametrize("x64", [False, True])
def test_decimal_steps_give_the_numbers_as_they_are_written(x64):
    written = [[Decimal(first) + k * Decimal(step) for first, step in GRIDS] for k in range(200)]
    steps = [float(step) for _, step in GRIDS]
    exact = np.array(written, float)
    wanted = exact.astype(float if x64 else np.float32)
    positions = np.indices(wanted.shape)[0].astype(wanted.dtype)

    def with_traced_bounds(lower, positions):
        return Box(jade.Real(lower, exact[-1], steps)).decode(positions)

    with jax.enable_x64(x64):
        box = Box(jade.Real(exact[0], exact[-1], steps))
        found = [
            box.decode(positions, np),
            jax.jit(jax.vmap(box.decode))(positions),
            jax.jit(Box.decode)(box, positions),
            jax.jit(with_traced_bounds)(wanted[0], positions),
        ]
        slope = jax.jit(jax.jacfwd(with_traced_bounds))(wanted[0], positions[3])
    for values in found:
        np.testing.assert_array_equal(values, wanted)
    np.testing.assert_array_equal(slope, np.eye(len(GRIDS)))


def test_other_steps_are_plain_sums():
    assert (
        Box([jade.Integer(0, 9), jade.Real(1, 2, step=0.0625), jade.Real(0.1, 1)]).decimals is None
    )
    positions = np.arange(30.0)[:, None]
    found = Box(jade.Real([0], 100, step=np.pi)).decode(positions, np)
    np.testing.assert_array_equal(found, positions * np.pi)


@pytest.mark.parametrize("on_host", [False, True])
def test_a_limit_on_a_decimal_step_is_reached(on_host):
    problem = jade.Problem(lambda x: -x, jade.Real(0, 1, step=0.1), inequality=lambda x: x - 0.3)
    problem = problem.on_host() if on_host else problem
    assert jade.minimize(problem, 0, solver=SMALL, max_evaluations=800).x == 0.3


def test_files_that_have_steps_as_plain_sums_still_resume(monkeypatch):
    calls = []
    space = jade.Real([0, 0, 0], 1, step=0.1)
    problem = jade.Problem(lambda x: calls.append(x) or bowl(x), space).on_host()
    files = [{"journal": "old.csv"}, {"checkpoint": "old.jade"}]

    def solve(file):
        calls.clear()
        return jade.minimize(problem, 0, solver=SMALL, max_evaluations=100, **file)

    with monkeypatch.context() as older:
        older.setattr(DecimalGrid, "of", lambda *arguments: None)
        before = [solve(file) for file in files]
    for file, old in zip(files, before, strict=True):
        assert solve(file).nfev == old.nfev
        assert len(calls) <= 5  # only those that check the model


def test_tell_takes_more_values_only_if_they_are_those_of_a_filled_request():
    problem = jade.Problem.external(jade.Real([0, 0], 1), workers=4)
    solver = jade.ADE()
    state = solver.init(problem, 0, values=(bowl(np.asarray(solver.sample(problem, 0))),))
    points = np.asarray(solver.ask(problem, state))
    size = solver.shape(2)[1]
    assert 1 < len(points) < size
    for values in (np.random.default_rng(0).random(size), np.zeros(size)):
        with pytest.raises(ValueError, match=f"for {size} points, but ask gave {len(points)};"):
            solver.tell(problem, state, values)

    filled = np.pad(points, ((0, size - len(points)), (0, 0)), "edge")
    for values in (bowl(filled), np.full(size, np.nan)):
        assert solver.tell(problem, state, values).nfev == state.nfev + size

    # Asked under jit, a noisy model's values show no repeats.
    unasked = jax.tree.map(lambda leaf: leaf.copy(), state)
    assert jax.eval_shape(lambda state: solver.ask(problem, state), unasked).shape == (size, 2)
    noise = np.random.default_rng(0).random(size)
    assert solver.tell(problem, unasked, noise).nfev == state.nfev + size


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_masked_value_is_a_failed_point(vectorized):
    space = jade.Real(-2, 2)
    in_objective = jade.Problem(lambda x: 1 + np.ma.sqrt(x), space)
    in_limit = jade.Problem(lambda x: 1 + x, space, inequality=lambda x: -np.ma.sqrt(x))
    for problem in (in_objective, in_limit):
        problem = problem.on_host(vectorized=vectorized)
        result = jade.minimize(problem, 0, solver=SMALL, max_evaluations=800)
        assert result.x >= 0 and 1 <= result.fun < 1.2


def test_a_masked_value_fails_in_tell_and_in_the_scipy_interface():
    problem = jade.Problem.external(jade.Real(-2, 2))
    x = np.asarray(SMALL.sample(problem, 0, x0=np.array([-1.0, 1.0])))
    for values in (1 + np.ma.sqrt(x), [1 + np.ma.sqrt(point) for point in x]):
        state = SMALL.init(problem, 0, x0=x[:2], values=(values,))
        assert SMALL.result(problem, state).x == x[x >= 0].min()
    found = differential_evolution(lambda x: 1 + np.ma.sqrt(x), [(-2, 2)], rng=0, polish=False)
    assert found.x >= 0 and 1 <= found.fun < 1.2


@pytest.mark.parametrize("bounds", [(-1e3, 1e21), (-1e12, 1e12)])
def test_the_scipy_interface_finds_a_small_answer_in_a_vast_box(bounds):
    found = differential_evolution(lambda x: ((x - 3) ** 2).sum(), [bounds] * 2, rng=0)
    np.testing.assert_allclose(found.x, 3, atol=1e-4)
    np.testing.assert_allclose(found.jac, 0, atol=1e-3)


@pytest.mark.parametrize("on_host", [False, True])
def test_a_typed_key_may_be_among_the_args(on_host):
    problem = jade.Problem(lambda x, key: (x - jax.random.uniform(key)) ** 2, jade.Real(0, 1))
    problem = problem.on_host() if on_host else problem

    def solve(seed, checkpoint):
        options = {"solver": SMALL, "max_evaluations": 800, "checkpoint": checkpoint}
        return jade.minimize(problem, 0, args=(jax.random.key(seed),), **options)

    for seed, checkpoint in ((3, "run.jade"), (3, "run.jade"), (4, None)):
        wanted = jax.random.uniform(jax.random.key(seed))
        assert abs(solve(seed, checkpoint).x - wanted) < 0.01
    with pytest.raises(ValueError, match="args"):
        solve(4, "run.jade")


def test_the_best_of_many_earlier_designs_are_the_first_population():
    designs = np.random.default_rng(0).random((200, 2))
    problem = jade.Problem(bowl, jade.Real([0, 0], 1), inequality=lambda x: 0.4 - x[0])
    feasible = designs[designs[:, 0] >= 0.4]
    best = feasible[np.argsort(bowl(feasible))[:16]]
    state = SMALL.init(problem, 0, x0=designs)
    assert state.nfev == 200
    assert sorted(state.members.T.tolist()) == sorted(best.tolist())
    with pytest.raises(ValueError, match=r"needs 200.*fewer points in x0"):
        jade.minimize(problem, 0, x0=designs, max_evaluations=100)


def test_a_solve_on_the_host_goes_on_from_many_earlier_designs():
    designs = np.random.default_rng(0).random((200, 2))
    calls = []
    problem = jade.Problem(lambda x: calls.append(x) or bowl(x), jade.Real([0, 0], 1)).on_host()
    result = jade.minimize(problem, 0, x0=designs, max_evaluations=260)
    np.testing.assert_array_equal(calls[:200], designs)
    assert result.nfev == len(calls) <= 260 and result.fun < 1e-8


def test_a_front_keeps_the_best_of_many_earlier_designs():
    designs = np.random.default_rng(0).uniform(3, 9, 200)
    designs[50:60] = np.linspace(0, 2, 10)
    problem = jade.Problem(lambda x: jnp.stack([x**2, (x - 2) ** 2]), jade.Real(-9, 9))
    front = jade.pareto(problem, 0, points=10, x0=designs, max_evaluations=200)
    np.testing.assert_array_equal(np.sort(front.x), designs[50:60])


def test_pareto_says_what_to_do_with_an_external_problem():
    with pytest.raises(TypeError, match=r"no ask and tell.*on_host"):
        jade.pareto(jade.Problem.external(jade.Real(0, 1)), 0)
