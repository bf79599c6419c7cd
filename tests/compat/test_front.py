import math

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as scipy
from helpers import compilations
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from jade.compat import differential_evolution

BOUNDS = [(-2, 2), (-2, 2)]


def banana(x, a=1.0):
    return 100 * jnp.square(x[1] - x[0] ** 2) + (a - x[0]) ** 2


def on_host(x):
    return math.hypot(x[0] - 1, x[1]) ** 2 + 1


@pytest.mark.core
@pytest.mark.quick
def test_a_traceable_function_is_compiled_once_for_any_floats():
    differential_evolution(banana, BOUNDS, args=(0.5,), rng=0)
    with compilations() as seen:
        result = differential_evolution(banana, Bounds([-2, -2], 2), args=(1.2,), rng=1)
    np.testing.assert_allclose(result.x, [1.2, 1.44], atol=1e-4)
    assert not seen and isinstance(result.x, np.ndarray) and result.x.dtype == np.float64


@pytest.mark.parametrize("traced", [True, False])
def test_constraints_and_integers_agree_with_scipy(traced):
    def objective(x):
        return (x[0] - 1.6) ** 2 + (x[1] - 2) ** 2 + (x[2] if traced else float(x[2])) ** 2

    constraints = [
        NonlinearConstraint(lambda x: [x[1] ** 2, x[2]], [-np.inf, 0.5], [2, np.inf]),
        LinearConstraint([[1, 1, 1]], -np.inf, 9),
        Bounds(-3, 3),
    ]
    options = {"constraints": constraints, "integrality": [True, False, False], "rng": 0}
    ours = differential_evolution(objective, [(-4.5, 4.5)] * 3, **options)
    theirs = scipy.differential_evolution(objective, [(-4.5, 4.5)] * 3, polish=False, **options)
    np.testing.assert_allclose(ours.x, [2, 2**0.5, 0.5], rtol=1e-7)
    assert ours.success and ours.fun <= theirs.fun and set(ours) == {*theirs, "jac"}
    assert ours.population.shape == theirs.population.shape and ours.maxcv == 0
    assert [c.shape for c in ours.constr] == [c.shape for c in theirs.constr]


def test_equal_sides_are_an_equality_and_an_impossible_one_fails():
    def solve(total):
        line = LinearConstraint([1, 1], total, total)
        return differential_evolution(on_host, BOUNDS, constraints=line, rng=0, maxiter=60)

    assert solve(2).x == pytest.approx([1.5, 0.5], abs=1e-5)
    assert not solve(9).success and solve(9).maxcv == pytest.approx(5, abs=1e-3)


@pytest.mark.parametrize(
    "init", ["latinhypercube", "sobol", "halton", "random", np.random.default_rng(0).random((9, 2))]
)
def test_the_budget_is_scipys(init):
    options = {"maxiter": 7, "tol": 0, "polish": False, "init": init, "seed": 1}
    ours = differential_evolution(on_host, BOUNDS, **options)
    theirs = scipy.differential_evolution(on_host, BOUNDS, **options)
    assert [ours[k] for k in ("nfev", "nit", "success", "message")] == [
        theirs[k] for k in ("nfev", "nit", "success", "message")
    ]


def test_x0_seeds_tolerances_and_a_polisher_of_ones_own():
    def solve(**options):
        return differential_evolution(on_host, BOUNDS, **({"rng": 3, "polish": False} | options))

    assert solve(x0=[1, 0], maxiter=0).fun == 1
    assert solve().fun == solve().fun != solve(rng=4).fun
    assert solve(atol=100).nit == 1 < solve().nit < solve(tol=1e-8).nit
    assert solve(maxiter=1, polish=scipy.minimize).fun == pytest.approx(1, abs=1e-9)
    with pytest.raises(ValueError, match="x0"):
        solve(x0=[3, 0])


@pytest.mark.quick
def test_callbacks_and_disp(capsys):
    def modern(intermediate_result):
        if intermediate_result.nit == 3:
            raise StopIteration

    result = differential_evolution(on_host, BOUNDS, callback=modern, disp=True, rng=0)
    assert (result.nit, result.success) == (3, False) and result.fun == pytest.approx(1)
    assert "differential_evolution step 3: f(x)=" in capsys.readouterr().out
    assert differential_evolution(on_host, BOUNDS, callback=lambda x, c: len(x) == 2).nit == 1


def test_vectorized_workers_and_noise():
    shapes = set()

    def batch(x):
        shapes.add(np.asarray(x).shape)
        return np.hypot(x[0] - 1, x[1])

    def spread(function, points):
        shapes.add("workers")
        return map(function, points)

    options = {"bounds": BOUNDS, "maxiter": 3, "polish": False, "tol": 0, "updating": "deferred"}
    differential_evolution(batch, vectorized=True, **options)
    differential_evolution(on_host, workers=spread, **options)
    assert shapes == {(2, 30), "workers"}
    noisy = differential_evolution(lambda x: 0 * x[0] + np.random.rand(), **options)
    assert len(set(noisy.population_energies)) > 1


@pytest.mark.parametrize("wrap", [float, jnp.asarray])
def test_the_objective_is_called_after_the_constraints_and_only_where_they_hold(wrap):
    simulated, seen = {}, []

    def gap(x):
        simulated.clear()
        simulated[x.tobytes()] = x[0] - x[1]
        return x[0] - x[1]

    def objective(x):
        seen.append(x)
        return wrap(math.sqrt(simulated[x.tobytes()]) + 1 / float(x[0]) + x[0])

    apart = {"gap": NonlinearConstraint(gap, 0.1, np.inf)}.values()
    result = differential_evolution(objective, [(0, 2), (0, 2)], None, constraints=apart, rng=0)
    assert result.success and result.fun == pytest.approx(0.1**0.5 + 2, abs=1e-9)
    assert all(type(x) is np.ndarray and x[0] - x[1] >= 0.1 for x in seen)
    assert result.nfev == len(seen) and result.jac == pytest.approx([1.581, -1.581], abs=2e-3)


def test_side_effects_of_a_jax_function_happen_and_it_reads_what_the_callback_changes():
    seen, shift = [], [0.0]

    def objective(x):
        seen.append(x)
        return jnp.sum((x - shift[0]) ** 2) - 100 * shift[0]

    assert differential_evolution(objective, BOUNDS, maxiter=2, polish=False).nfev == len(seen)
    moved = differential_evolution(objective, BOUNDS, callback=lambda x, c: shift.insert(0, 1.0))
    assert moved.x == pytest.approx([1, 1], abs=1e-5) and type(seen[-1]) is np.ndarray


def test_compiled_or_not_the_run_is_the_same():
    options = {"constraints": LinearConstraint([1, 1], -np.inf, 1), "rng": 0, "polish": False}
    compiled = differential_evolution(banana, BOUNDS, **options)
    called = differential_evolution(banana, BOUNDS, callback=lambda x, c: False, **options)
    assert (compiled.nfev, compiled.nit) == (called.nfev, called.nit)
    assert compiled.x == pytest.approx(called.x, rel=1e-12)


def test_args_penalties_and_workers_are_as_in_scipy():
    def objective(x, *limits):
        return 10**20 if x[0] < limits[0] else limits[1] * x[0]

    def counting(function, points):
        return map(function, points[: len(points)])

    options = {"updating": "deferred", "rng": 0, "polish": False}
    result = differential_evolution(
        objective, BOUNDS, np.array([1.0, 5]), workers=counting, **options
    )
    assert result.fun == pytest.approx(5, rel=0.01)
    above = NonlinearConstraint(lambda x: x[0], 1, 9)
    result = differential_evolution(np.linalg.norm, BOUNDS, constraints=above, workers=2, **options)
    assert result.fun == pytest.approx(1, rel=0.01)


def test_an_error_in_the_polish_does_not_lose_the_search():
    def objective(x):
        return x[0] + 1 + 0 / int(1e12 * x[0])  # fails on the bound, and a rounding from it

    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        result = differential_evolution(objective, [(0, 1)], rng=0)
    assert result.success and result.fun == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-12}, {"strategy": "best1bin"}])
@pytest.mark.parametrize("centre", [0, 0.3])
def test_a_bowl_meets_the_stopping_rule(options, centre):
    result = differential_evolution(
        lambda x: np.sum((x - centre) ** 2), [(-5, 5)] * 2, rng=0, **options
    )
    energies = result.population_energies
    assert result.success and result.nit < 400 and result.fun < 1e-28
    assert energies.std() <= options.get("tol", 0.01) * energies.mean()


def test_strategy_mutation_and_recombination_are_honoured():
    def trials(**options):
        seen = []
        first = np.random.default_rng(0).uniform(-1, 1, (6, 4))
        options |= {"init": first, "maxiter": 1, "polish": False, "rng": 0}
        differential_evolution(lambda x: seen.append(x) or x @ x, [(-9, 9)] * 4, **options)
        return first, np.array(seen[6:])

    first, tried = trials(strategy="best1bin", mutation=0.25, recombination=1)
    steps = (tried - min(first, key=np.linalg.norm)) / 0.25
    differences = (first[:, None] - first[None]).reshape(-1, 4)
    assert (abs(steps[:, None] - differences[None]).max(axis=2).min(axis=1) < 1e-12).all()
    for strategy in ("rand2bin", "randtobest1exp"):
        first, tried = trials(strategy=strategy, recombination=0)
        assert ((abs(tried - first) > 1e-12).sum(axis=1) == 1).all()


@pytest.mark.filterwarnings("error")
def test_scipys_own_defaults_give_no_warning():
    defaults = {"strategy": "best1bin", "mutation": (0.5, 1), "recombination": 0.7}
    assert differential_evolution(on_host, BOUNDS, updating="immediate", **defaults).success
