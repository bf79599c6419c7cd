import jax
import numpy as np
import pytest
from known_optima import SIZE, unit_run

from jade.local.noise import POINTS, Measure, Noise

ask = jax.jit(Measure().ask)
tell = jax.jit(Measure().tell)


def smooth(x):
    return np.exp(x.sum(axis=0) / SIZE)


def measure(model, run=None):
    """What is known at the end, and the lines (D, POINTS) that were asked for."""
    run = run or unit_run()
    now, _ = Noise.unknown(run).requested(run)
    lines = []
    while now.wanted:
        assert len(lines) < 2
        request = ask(run, now)
        lines.append(np.asarray(request.points))
        now = tell(run, now, request, model(lines[-1])[None])
    return now, lines


@pytest.mark.parametrize("deviation", [1e-9, 1e-6, 1e-3])
def test_the_estimate_of_normal_noise_is_its_mean_magnitude(deviation):
    rng = np.random.default_rng(0)
    found = [measure(lambda x: smooth(x) + rng.normal(0, deviation, POINTS))[0] for _ in range(300)]
    mean = np.mean([noise.sizes for noise in found])
    np.testing.assert_allclose(mean, (2 / np.pi) ** 0.5 * deviation, rtol=0.2)  # 5 standard errors
    assert np.mean([noise.levels.any() for noise in found]) > 0.9


def test_the_level_is_relative_to_the_size_of_the_values_and_has_no_unit():
    # The fifth difference of ±ε is 32 ε, and that of independent noise is about √252 times its own.
    zigzag = 1e-8 * (-1) ** np.arange(POINTS)
    for unit in (1e-6, 1, 1e6):
        noise, _ = measure(lambda x, unit=unit: unit * (5 + zigzag))
        np.testing.assert_allclose(noise.level, 1e-8 * 32 / 252**0.5 / 5, rtol=1e-4)


def test_a_smooth_model_has_no_noise_and_costs_one_line():
    noise, lines = measure(lambda x: 1e6 * smooth(x))
    assert noise.level == 0 and len(lines) == 1


def test_ripples_are_gone_on_the_second_line():
    noise, lines = measure(lambda x: smooth(x) + 1e-4 * np.sin(4e3 * x[0]))
    assert noise.level == 0 and len(lines) == 2


def test_rounded_values_are_noisy():
    # On about one line in ten, the rounded values happen to rise by equal steps.
    found = [measure(lambda x: np.round(smooth(x), 6), unit_run(key))[0] for key in range(15)]
    assert 1e-8 < np.median([noise.level for noise in found]) < 1e-6


def test_values_that_are_rounded_to_a_constant_are_noisy():
    noise, _ = measure(lambda x: np.round(smooth(x), -1))
    assert noise.level > 0


def test_a_line_on_which_the_model_fails_shows_no_noise():
    noise, _ = measure(lambda x: np.array([1, 2, 1, 2, np.nan, 2, 1, 2]))
    assert noise.level == 0


def test_a_line_from_a_corner_is_evenly_spaced_inside_the_box():
    corner = np.array([0.0, 1, 1, 0])
    run = unit_run()
    _, (line,) = measure(smooth, run._replace(ledger=run.ledger._replace(point=corner)))
    steps = np.diff(np.column_stack([corner, line]), axis=1)
    assert ((line > 0) & (line < 1)).all()
    np.testing.assert_allclose(steps / steps[:, :1], 1)


def test_a_measurement_is_made_once_and_only_if_it_is_affordable():
    run = unit_run()
    poor = run._replace(ledger=run.ledger._replace(budget=run.nfev + POINTS - 1))
    assert Noise.unknown(run).requested(run)[1]
    assert not Noise.unknown(run).requested(poor)[1]
    assert not measure(smooth)[0].requested(run)[1]
