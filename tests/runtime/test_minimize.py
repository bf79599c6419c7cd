import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOWL, SOLVERS, assert_same_bits, compilations, finish, start_python

import jade

solvers = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


@pytest.mark.core
@pytest.mark.quick
def test_a_result_and_its_history():
    result = jade.minimize(BOWL, 0, args=(2.0,), max_evaluations=5000)
    assert result.fun == pytest.approx(2, rel=1e-14) and result.feasible and result.violation == 0
    assert result.inequality == 2 - result.x.sum() and result.equality is None
    nfev, fun, violation = result.history
    assert (np.diff(nfev) >= 0).all() and (np.diff(fun[violation == 0]) <= 0).all()
    assert (nfev[0], nfev[-1], fun[-1]) == (32, result.nfev, result.fun)
    assert "x[1]" in repr(result) and result.message in repr(result)


def test_a_target_ends_a_run():
    result = jade.minimize(BOWL, 0, args=(2.0,), target=2.001)
    assert result.status == jade.Status.TARGET_REACHED and result.nfev < 500 and result.fun <= 2.001


@pytest.mark.core
def test_args_of_any_dtype_and_size_arrive_exactly():
    args = (True, 2**62 + 1, np.uint8(200), np.float16(0.1), jnp.bfloat16(3), 2j, np.ones(20_000))

    def objective(x, *given):
        same = [jnp.all(a == b) for a, b in zip(given, args, strict=True)]
        return x + sum(same)

    problem = jade.Problem(objective, jade.Real(0, 0))
    result = jade.minimize(problem, 0, args=args, solver=jade.DE(), runs=2, max_evaluations=100)
    assert result.fun.tolist() == [len(args)] * 2


@pytest.mark.core
def test_a_run_does_not_depend_on_how_many_there_are():
    options = {"args": (2.0,), "solver": jade.ADE.paper(), "max_evaluations": 2000}
    many, alone = jade.minimize(BOWL, 7, runs=5, **options), jade.minimize(BOWL, 7, **options)
    np.testing.assert_allclose(many.x[0], alone.x, rtol=1e-9)
    assert len(set(many.fun.tolist())) == 5 and many.best.fun == many.fun.min()
    assert many.best.history.fun.shape == (128,) and "5 runs, 5 feasible" in repr(many)


@solvers
@pytest.mark.core
@pytest.mark.parametrize("runs", [None, 11], ids=["apart", "fused"])
def test_other_numbers_compile_nothing(solver, runs):
    shift = len(repr((solver, runs)))  # a model that no other test has compiled
    problem = jade.Problem(lambda x, a: a * x @ x + shift, jade.Real([0, 0], 4))
    options = {"runs": runs}
    with compilations() as first:
        jade.minimize(problem, 0, args=(1.0,), solver=solver, max_evaluations=500, **options)
    key = jax.random.key(9)
    with compilations() as second:
        moved = jade.Problem(problem.objective, jade.Real([1, 1], 3))
        jade.minimize(
            moved,
            key,
            args=(np.float64(3),),
            solver=solver.replace(crossover_rate=1),
            target=9,
            **options,
        )
    assert first and not second


@solvers
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.core
def test_lowers_for_accelerators_without_the_host(solver, platform):
    solve = jax.jit(lambda a: jade.minimize(BOWL, 0, args=(a,), solver=solver, runs=3).fun)
    text = jax.export.export(solve, platforms=[platform])(2.0).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text


@solvers
def test_float32(solver):
    with jax.enable_x64(False):
        problem = jade.problems.get("welded_beam")
        result = jade.minimize(problem, 0, solver=solver)
    assert result.fun.dtype == result.x.dtype == np.float32 and result.feasible
    assert float(result.fun) == pytest.approx(problem.best_value, rel=1e-4)


@pytest.mark.core
def test_vmap_over_bounds_keys_and_settings_with_runs():
    def solve(lower, key, rate):
        problem = jade.Problem(BOWL.objective, jade.Real(jnp.full(2, lower), 4), BOWL.inequality)
        solver = jade.ADE.paper(crossover_rate=rate)
        return jade.minimize(problem, key, args=(2.0,), solver=solver, runs=2)

    keys = jax.random.split(jax.random.key(0), 3)
    results = jax.jit(jax.vmap(solve))(jnp.array([0, 1.5, 5]), keys, jnp.array([0.9, 0.5, 0.5]))
    np.testing.assert_allclose(results.best.fun, [2, 4.5, np.nan], rtol=1e-5)
    assert results.status[2].tolist() == [jade.Status.BAD_BOUNDS] * 2


def test_under_jit_runs_that_wait_for_each_other_still_use_their_budgets():
    problem = jade.Problem(lambda x: jnp.sin(9 * x) * x + abs(x - 1) ** 0.5, jade.Real(-5.0, 5))
    result = jax.jit(lambda: jade.minimize(problem, 0, runs=50, max_evaluations=60))()
    assert set(result.nfev.tolist()) == {60} and set(result.status.tolist()) == {0}


@pytest.mark.quick
def test_inside_a_scan():
    def body(a, _):
        return jade.minimize(BOWL, 0, args=(a,), solver=jade.DE()).fun, a

    np.testing.assert_allclose(jax.lax.scan(body, 1.0, length=3)[1], [1, 0.5, 0.125], rtol=1e-6)


@pytest.mark.unshifted
def test_the_same_seed_gives_the_same_bits_in_another_process():
    code = """if True:
        import jade, helpers
        jade.save("there.jade", jade.minimize(helpers.BOWL, 5, args=(2.0,), max_evaluations=900))
    """
    process = start_python("-c", code)
    here = jade.minimize(BOWL, 5, args=(2.0,), max_evaluations=900)
    assert finish(process).returncode == 0
    assert_same_bits(jade.load("there.jade"), here)


def test_importing_changes_no_setting_and_loads_no_display():
    code = """if True:
        import sys, jax
        before = dict(jax.config.values)
        import jade
        [getattr(jade, name) for name in dir(jade)]
        assert all(jax.config.values[name] == value for name, value in before.items())
        assert not {"matplotlib", "rich", "typer"} & set(sys.modules)
    """
    done = finish(start_python("-c", code, JAX_ENABLE_X64="0"))
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"args": 2.0}, "args must be a tuple"),
        ({"runs": 0}, "runs must be at least 1"),
        ({"solver": jade.ADE}, "solver must be"),
        ({"target": np.nan}, "target"),
        ({"max_evaluations": 99.5}, "max_evaluations must be a whole"),
        ({"devices": 2}, "devices must be"),
        ({"time_limit": -1}, "time_limit"),
        ({"checkpoint": 3}, "checkpoint must be"),
    ],
)
@pytest.mark.quick
def test_bad_arguments_are_named_before_compiling(options, message):
    with compilations() as seen, pytest.raises((ValueError, TypeError), match=message):
        jade.minimize(BOWL, 0, **({"args": (2.0,)} | options))
    assert not seen


def test_what_needs_the_host_is_refused_under_jit():
    with pytest.raises(ValueError, match="progress needs the host"):
        jax.jit(lambda: jade.minimize(BOWL, 0, args=(2.0,), progress=True))()
