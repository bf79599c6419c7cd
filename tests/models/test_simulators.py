"""Models that are dear, noisy, and fail."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PATIENCE, ask_and_tell, assert_same_bits

import jade
from jade.local import noise
from jade.models import differences

VESSEL = jade.problems.get("pressure_vessel")
SIZES = np.array([0.8, 0.4, 3e6, 240])
TRUE = jax.jit(lambda x: (VESSEL.objective(x), 1 + VESSEL.inequality(x) / SIZES))


def printed(value):
    return float(f"{value:.4e}")


def rounded(x):
    cost, used = TRUE(x)
    return printed(cost), np.array([printed(u) for u in used]) - 1


def noisy(x):
    cost, used = TRUE(x)
    shake = 1 + 1e-4 * np.random.default_rng(x.view(np.uint32)).uniform(-1, 1, 5)
    return cost * shake[0], used * shake[1:] - 1


@pytest.mark.parametrize("model", [rounded, noisy])
def test_a_rough_model_is_solved_in_twenty_evaluations_a_variable(model):
    problem = jade.Problem.from_model(model, VESSEL.space).on_host()
    result = jade.minimize(problem, 0, runs=11, max_evaluations=80)
    excess = result.fun / VESSEL.best_value - 1
    # With noise, about one run in ten misses the first mark, and one in fifty the second.
    assert result.feasible.all() and np.median(excess) < 1e-3 and np.sum(excess < 1e-2) >= 8


def test_ask_and_tell_make_the_same_run_as_the_host():
    def values(points):
        fun, limits = zip(*map(rounded, np.asarray(points)), strict=True)
        return fun, np.array(limits)

    problem, solver = jade.Problem.external(VESSEL.space), jade.ADE()
    state = solver.init(problem, 0, max_evaluations=40, values=values(solver.sample(problem, 0)))
    state = ask_and_tell(solver.ask, solver.tell, problem, state, values, 40)
    on_host = jade.Problem.from_model(rounded, VESSEL.space).on_host()
    # The two are compiled with other options, and so round differently.
    expected = jade.minimize(on_host, 0, max_evaluations=40).x
    np.testing.assert_allclose(solver.result(problem, state).x, expected, rtol=1e-9)


def test_a_traced_model_whose_derivatives_are_useless():
    def model(x):
        return jax.tree.map(lambda v: jnp.round(v, 4), (TRUE(x)[0], TRUE(x)[1] - 1))

    result = jade.minimize(
        jade.Problem.from_model(model, VESSEL.space), 0, runs=6, max_evaluations=80
    )
    # Fewer than one run in a hundred misses.
    assert result.feasible.all() and np.sum(result.fun < 1.001 * VESSEL.best_value) >= 4


def listen(run, model):
    part, now = noise.Measure(), noise.Noise.unknown(run)._replace(wanted=True)
    for _ in range(20):
        request = part.ask(run, now)
        now = part.tell(run, now, request, model(np.asarray(request.points))[None])
        if not now.wanted:
            return now.level
    raise AssertionError("the estimate of the noise does not end")


def test_ripples_are_not_taken_for_noise_and_rounding_is():
    problem = jade.Problem.external(jade.Real([0, 0], 1))
    box = jade.core.box.Box(problem.space)
    runs = [jade.ADE().init(problem, key, values=(np.arange(4.0),)).run(box) for key in range(30)]
    ripples = [listen(run, lambda x: x.sum(0) + 1e-3 * np.sin(5e3 * x[0])) for run in runs]
    rounding = [listen(run, lambda x: np.round(np.exp(x.sum(0)), 4)) for run in runs]
    # On about one line in five the rounded values rise in equal steps, and so look smooth.
    assert not np.any(ripples) and np.median(rounding) > 1e-6


@pytest.mark.parametrize("level", [0, 1e-7, 1e-4])
def test_the_step_of_differences_suits_the_noise(level):
    problem, rng = jade.Problem.external(jade.Real([0, 0], 1)), np.random.default_rng(0)

    def model(x):
        return np.exp(x[0] + 2 * x[1]) * (1 + level * rng.uniform(-1, 1, np.shape(x[0])))

    solver = jade.ADE()
    state = solver.init(problem, 0, values=(model(np.asarray(solver.sample(problem, 0)).T),))
    run = state.run(box := jade.core.box.Box(problem.space))
    heard = listen(run, model)
    assert level / 30 <= heard <= level
    point = run.ledger.point
    probes, value = differences.probes(box, point, heard), model(np.asarray(point))[None]
    slopes = differences.jacobian(box, point, value, probes, model(np.asarray(probes))[None])
    np.testing.assert_allclose(slopes[0], value * [1, 2], rtol=1e-6 + 5 * level**0.5)


@pytest.mark.parametrize("solver", [jade.ADE(), jade.ADE.paper(generations=20), jade.DE()])
def test_no_point_is_simulated_twice_and_a_small_space_ends(solver):
    seen = []

    def model(x):
        seen.append(tuple(x))
        return np.sum((x - 1.2) ** 2)

    for space, most in ((jade.Real([2, 2], 3), 1500), (jade.Integer([0, 0], 6), 49)):
        seen.clear()
        problem = jade.Problem(model, space).on_host()
        result = jade.minimize(problem, 0, solver=solver, runs=2, max_evaluations=750)
        assert result.nfev.sum() == len(seen) == len(set(seen)) <= most
    assert len(seen) == 49 and result.x.tolist() == [[1, 1]] * 2 and result.converged.all()


class MeshError(Exception):
    pass


def test_failures_are_counted_and_the_solve_goes_on():
    kinds, release = [], threading.Event()

    def model(x):
        kinds.append(len(kinds) if len(kinds) < 5 else int(x[0] > 3))
        if kinds[-1] == 2:
            raise MeshError
        if kinds[-1] == 3:
            release.wait(PATIENCE)
        failures = {
            0: np.nan if len(kinds) == 1 else None,
            1: (np.nan, np.nan),
            4: np.float32("nan"),
        }
        return failures.get(kinds[-1]) or (x @ x, {"sum": 2 - x.sum()})

    problem = jade.Problem.from_model(model, jade.Real([0, 0], 4))
    # One call waits out the timeout. It is long so that no other is late on a busy machine.
    result = jade.minimize(problem.on_host(failures=MeshError, timeout=3), 0, max_evaluations=90)
    release.set()
    assert result.fun == pytest.approx(2, rel=1e-6) and result.nfev == len(kinds)
    assert result.failed == 1 + np.count_nonzero(kinds) and "evaluations failed" in result.message


def test_a_model_that_always_fails_says_so():
    problem = jade.Problem.from_model(lambda x: np.nan, jade.Real([0, 0], 4)).on_host()
    result = jade.minimize(problem, 0, max_evaluations=30)
    assert result.status == jade.Status.NO_FINITE_VALUE and result.failed == result.nfev == 30


def test_every_worker_gets_a_point_in_every_round():
    """No call returns until all four have begun, so a round with an idle worker would fail."""
    together = threading.Barrier(4)

    def model(x):
        together.wait(PATIENCE)
        return rounded(x)

    with ThreadPoolExecutor(4) as pool:
        problem = jade.Problem.from_model(model, VESSEL.space).on_host(executor=pool)
        result = jade.minimize(problem, 0, max_evaluations=60)
    in_turn = jade.Problem.from_model(rounded, VESSEL.space).on_host(workers=4)
    assert_same_bits(result, jade.minimize(in_turn, 0, max_evaluations=60))
    assert result.nfev == 60


@pytest.mark.parametrize("options", [{"failures": "OSError"}, {"timeout": 0}, {"workers": 0}])
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        VESSEL.on_host(**options)
