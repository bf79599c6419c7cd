"""Jumps on a separable function whose wells are known, and the other origins of local solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from one_point import run_at

import jade
from jade.local.portfolio import jumps, origins
from jade.models import model_of

D = 12
KEYS = 50


@pytest.fixture
def keys(request):
    return np.arange(KEYS) + KEYS * request.config.getoption("--shift-keys")


def wells(x, depths):
    """Each variable has a well of depth 1 at 0.25, and one of its own depth at 0.75."""
    return jnp.minimum(16 * (x - 0.25) ** 2 - 1, 16 * (x - 0.75) ** 2 - depths)


def model(x, depths, limit):
    """The constraint is on the first variable alone."""
    return jnp.stack([wells(x, depths).sum(), x[0] - limit])


# It lends the box and the layout of the values.
SHAPES = model_of(jade.Problem(jnp.sum, jade.Real([0] * D, 1), lambda x: x[0]))
BEST = np.full(D, 0.25)


@jax.jit
def sweeps(keys, depths, limit, multiplier):
    """For each key, a whole sweep from `BEST`, and the origins that it gives to 20 solves."""
    part = jumps.Jump()
    evaluate = jax.vmap(lambda x: model(x, depths, limit), 1, 1)

    def request(both):
        run, sweep = both
        asked = part.ask(run, sweep)
        run = run._replace(ledger=run.ledger.charge(part.cost(run.box)))
        return run, part.tell(run, sweep, asked, evaluate(asked.points))

    def one(key):
        run = run_at(SHAPES, BEST, model(BEST, depths, limit), key)
        sweep = jumps.Sweep.idle(run).with_multipliers(multiplier[None], True).begun(run.box)
        run, sweep = jax.lax.while_loop(lambda both: part.due(both[1]), request, (run, sweep))
        starts, _ = jax.vmap(lambda solves: sweep.spend(run, jnp.nan, solves))(jnp.arange(20))
        return sweep, starts

    return jax.vmap(one)(keys)


def swept(keys, depths, limit=2.0, multiplier=0.0):
    return jax.device_get(sweeps(keys, depths, limit, multiplier))


def test_jumps_take_the_variables_that_have_a_deeper_well_and_no_others(keys):
    depths = np.tile([2, 0.5, 3], D // 3)
    _, starts = swept(keys, depths)
    moved = starts != BEST
    assert not moved[..., depths < 1].any()
    assert (starts[moved] > 0.25).all()
    assert moved.any(axis=1)[:, depths > 1].mean() > 0.95
    # The first solve takes the best jump alone, which is into one of the deepest wells.
    assert (moved[:, 0].sum(axis=1) == 1).all()
    assert not moved[:, 0, depths < 3].any()


def test_where_no_jump_gains_the_one_that_loses_least_is_taken(keys):
    depths = np.full(D, 0.5)
    sweep, starts = swept(keys, depths)
    losses = np.asarray(wells(sweep.targets, depths)) + 1
    least = losses == losses.min(axis=1, keepdims=True)
    assert ((starts != BEST) == least[:, None]).all()
    assert (abs(sweep.targets - BEST) >= jumps.SHORTEST_JUMP - 1e-6).all()


def test_a_jump_across_an_active_constraint_is_worth_its_fall_of_the_lagrangian(keys):
    depths = np.full(D, 3.0)
    sweep, _ = swept(keys, depths, limit=0.25, multiplier=1.5)
    expected = -1 - np.array(wells(sweep.targets, depths))
    expected[:, 0] -= 1.5 * (sweep.targets[:, 0] - 0.25)
    np.testing.assert_allclose(sweep.gains, expected, atol=1e-12)
    assert np.mean(sweep.targets[:, 0] > 0.5) > 0.9


def test_no_jump_violates_an_inactive_constraint(keys):
    sweep, _ = swept(keys, np.full(D, 3.0), limit=0.4)
    assert (sweep.targets[:, 0] <= 0.4).all()
    assert np.mean(sweep.targets[:, 1:] > 0.4) > 0.9


SPACE = {"a": jade.Integer([0] * 3, 8), "b": jade.Real([0] * 9, 8)}
MIXED = model_of(jade.Problem(lambda x: x["b"].sum(), SPACE))
CENTRE = np.full(D, 4.0)


@jax.jit
def other_origins(keys, solves):
    """Those of each kind, (keys, solves, D), before the first generation."""

    def one(key, count):
        run = run_at(MIXED, CENTRE, np.zeros(1), key)
        elsewhere = origins.elsewhere(run, jnp.zeros((D, 5)), count)
        return elsewhere, origins.mostly_next_door(run, jnp.full(D, jnp.nan), count)

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(keys, solves)


def test_origins_are_first_uniform_and_later_mostly_near_the_best(keys):
    points = np.asarray(other_origins(keys, np.arange(30))[0])[..., 3:]
    assert ((points >= 0) & (points <= 8)).all()
    distances = abs(points - 4)
    assert distances[:, :5].mean() == pytest.approx(2, abs=0.15)
    # Nine uniform draws seldom have a median distance below 1; a perturbation nearly always has.
    assert 0.65 < np.mean(np.median(distances[:, 5:], axis=-1) < 1) < 0.85


def test_each_integer_in_turn_steps_down_and_up(keys):
    steps = np.asarray(other_origins(keys, np.arange(30))[1]) - CENTRE
    next_door = ~np.isnan(steps[..., 0])
    assert next_door.mean() == pytest.approx(0.8, abs=0.06)
    assert not steps[next_door][:, 3:].any()
    for solves, (variable, step) in enumerate([(0, -1), (0, 1), (1, -1), (1, 1), (2, -1), (2, 1)]):
        assert (steps[next_door[:, solves], solves, variable] == step).all()


def test_an_origin_with_the_same_discrete_values_is_not_far():
    problem = jade.Problem.external(jade.Integer([0, 0], 1))
    state = jade.DE().init(problem, 0, values=(np.arange(50.0),))
    run = state.run(jade.core.box.Box(problem.space))
    run = run._replace(ledger=run.ledger._replace(point=jnp.array([0.4, 0.6])))
    assert not origins.is_far_from_the_best(run, jnp.array([-0.5, 1.5]))
    assert origins.is_far_from_the_best(run, jnp.array([0.6, 0.6]))
