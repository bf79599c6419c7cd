"""The default solver ends a run on its evidence, and only then."""

import zlib

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOWL, assert_same_bits

import jade

GENERATION = 32  # evaluations, which a run that spends its budget may leave over


@pytest.mark.quick
def test_a_run_stops_when_all_solves_agree_and_a_larger_budget_asks_for_more():
    usual = jade.minimize(BOWL, 0, args=(2.0,))
    assert usual.status == jade.Status.FINISHED and usual.converged
    assert usual.fun == pytest.approx(2, rel=1e-12) and usual.nfev < 1000
    assert usual.evidence.sufficient and usual.evidence.misses == 0
    hits = usual.evidence.hits
    assert f"stopped early, since {hits} of {hits} searches ended at this value" in usual.message
    larger = jade.minimize(BOWL, 0, args=(2.0,), max_evaluations=60_000)
    assert larger.evidence.hits > hits and usual.nfev < larger.nfev < 2000

    jade.save("result.jade", usual)
    assert jade.load("result.jade").message == usual.message
    assert_same_bits(jade.load("result.jade").evidence, usual.evidence)


@pytest.mark.parametrize(
    "options",
    [
        {"args": (2.0,), "solver": jade.ADE(stop_early=False)},
        {"args": (2.0,), "target": 1.0},
        {"args": (2.0,), "target": -np.inf},
        {"args": (9.0,)},  # nothing is feasible
    ],
)
def test_a_run_that_may_not_stop_spends_its_budget(options):
    result = jade.minimize(BOWL, 0, max_evaluations=3000, **options)
    assert result.nfev > 3000 - GENERATION and not result.evidence.sufficient
    assert "stopped early" not in result.message


def test_a_narrow_deep_well_is_not_lost_to_a_wide_one():
    def wells(x):
        return jnp.minimum(jnp.sum((x - 0.35) ** 2), 4 * jnp.sum((x - 0.9) ** 2) - 0.01)

    # Solves from five uniform starts all miss the deep well in one run of five or so.
    problem = jade.Problem(wells, jade.Real([0, 0], 1))
    result = jade.minimize(problem, 0, runs=200, max_evaluations=6000)
    assert np.sum(result.fun < -0.01 + 1e-9) >= 197
    assert np.all(result.nfev[result.evidence.misses > 3] >= 6000 / 8)
    assert result.evidence.sufficient.any()


def test_an_integer_is_settled_by_its_neighbours():
    problem = jade.Problem(
        lambda x: x["width"] * x["height"],
        {"width": jade.Real(1, 5), "height": jade.Integer(5, 60)},
        lambda x: 2000 / (x["width"] * x["height"] ** 2) - 1,
    )
    result = jade.minimize(problem, 0, runs=50, max_evaluations=3000)
    np.testing.assert_allclose(result.fun, 45, rtol=1e-9)
    assert np.median(result.nfev) < 1200


def test_populations_are_the_searches_where_there_are_no_local_solves():
    problem = jade.Problem(lambda x: 1.0 + jnp.sum((x - 7) ** 2), jade.Integer([0, 0], 30))
    result = jade.minimize(problem, 0)
    assert result.fun == 1 and result.nfev < 10_000
    assert result.evidence.sufficient and result.evidence.hits >= 4


@pytest.mark.parametrize(("noise", "digits"), [(0, 16), (1e-5, 16), (0, 6)])
def test_simulations_are_saved(noise, digits):
    calls = []

    def simulate(x):
        calls.append(x)
        error = noise * np.random.default_rng(zlib.crc32(x.tobytes())).uniform(-1, 1)
        return round(1 + np.sum((x - 0.3) ** 2) + x[0] ** 4 / 10 + error, digits)

    result = jade.minimize(jade.Problem(simulate, jade.Real([-1, -1], 1)).on_host(), 0)
    is_smooth = noise == 0 and digits == 16
    assert result.evidence.sufficient and len(calls) == result.nfev < (
        1500 if is_smooth else 10_000
    )
    assert result.converged or not is_smooth
    np.testing.assert_allclose(result.x, [0.29487, 0.3], atol=1e-4 if is_smooth else 1e-2)


def test_a_space_that_is_used_up_is_proof():
    problem = jade.Problem(lambda x: float(x[0] - x[1]), jade.Integer([0, 0], 3)).on_host()
    result = jade.minimize(problem, 0)
    assert result.evidence.exhausted and "Every point of the space" in result.message
