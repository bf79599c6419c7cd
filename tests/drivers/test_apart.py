"""The drivers of a traced model agree, and each platform's tuning changes nothing."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOWL, assert_same_bits, compilations

import jade
from jade.support import xla

FUSED = {"devices": jax.devices()[:1]}


def assert_alike(first, second):
    chex.assert_trees_all_close(first, second, rtol=1e-5, atol=1e-9)


@pytest.mark.core
@pytest.mark.parametrize(("runs", "together"), [(None, True), (3, True), (3, False)])
@pytest.mark.quick
def test_apart_and_fused_give_one_result_and_history(runs, together, monkeypatch):
    monkeypatch.setattr("jade.drivers.apart.MOST_TOGETHER", 200 * together)
    options = {"args": (2.0,), "solver": jade.DE(), "runs": runs, "max_evaluations": 1500}
    options["target"] = 2.002
    apart = jade.minimize(BOWL, 0, **options)
    assert_alike(apart, jade.minimize(BOWL, 0, **options, **FUSED))
    assert runs is None or len(set(apart.nfev.tolist())) > 1


@pytest.mark.parametrize("together", [True, False])
def test_runs_resume_within_their_local_solves(together, monkeypatch, short_slices):
    monkeypatch.setattr("jade.drivers.apart.MOST_TOGETHER", 200 * together)
    options = {"args": (2.0,), "runs": 3, "max_evaluations": 600}

    def stop(result):
        if result.nfev.max() > 66:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jade.minimize(BOWL, 0, **options, checkpoint="run.jade", progress=stop)
    assert (np.load("run.jade")["states/turn"] != 0).any()
    resumed = jade.minimize(BOWL, 0, **options, checkpoint="run.jade")
    assert_same_bits(resumed, jade.minimize(BOWL, 0, **options))


def test_an_edit_compiles_the_values_and_the_jacobian_alone():
    def solve(centre):
        problem = jade.Problem(lambda x: jnp.sum((x - centre) ** 2), jade.Real([0, 0], 4))
        return jade.minimize(problem, 0, max_evaluations=600)

    solve(1.25)
    with compilations() as seen:
        result = solve(2.75)
    assert len(seen) == 2 and np.allclose(result.x, 2.75)


def test_arguments_may_lie_on_any_device():
    there = jax.device_put((jax.random.key(0), jnp.asarray(2.0)), jax.devices()[1])
    result = jade.minimize(BOWL, there[0], args=there[1:], max_evaluations=600)
    assert np.isclose(jade.optimality(BOWL, result, args=there[1:]).inequality, 2)


@pytest.mark.core
@pytest.mark.parametrize("solver", [jade.ADE.paper(violation_exponent=1.5), jade.ADE()])
def test_the_program_for_an_accelerator_gives_the_same_on_a_cpu(solver, monkeypatch):
    def solve(a):
        options = {"solver": solver, "runs": 2, "max_evaluations": 2000, "target": 2 + 1e-4}
        return jade.minimize(BOWL, 0, args=(a,), **options)

    blocks = []
    in_blocks = xla.in_blocks

    def noted(*given, **options):
        blocks.append(xla.compiling_for.value)
        return in_blocks(*given, **options)

    with monkeypatch.context() as patch:
        patch.setattr(xla, "inside_the_users_program", lambda _: xla.compiling_for("cuda"))
        patch.setattr(xla, "in_blocks", noted)
        lowered = jax.jit(solve).lower(2.0)
    assert set(blocks) == {"cuda"}
    assert_alike(lowered.compile()(2.0), jax.jit(lambda a: solve(a))(2.0))
