"""The steps of `pareto`, each by itself, against brute force and closed forms."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jade
from jade.core.box import Box
from jade.core.ledger import Ledger
from jade.core.parts import Points, Run
from jade.models import model_of
from jade.models.values import Several
from jade.support import xla
from jade.support.streams import stream_of
from jade.tradeoffs import keys, projection, ranking, scalarisation, survival
from jade.tradeoffs.credit import OperatorCredit
from jade.tradeoffs.scalarisation import Aim
from jade.tradeoffs.substitution import Alternatives

POOL = 40
ranked = jax.jit(ranking.ranked)
survivors = jax.jit(survival.survivors, static_argnums=1)


def random_pool(seed):
    """Objectives (3, POOL) and violations, with ties, repeats, infeasible and failed points."""
    rng = np.random.default_rng(seed)
    fun = rng.choice(rng.normal(size=12), (3, POOL)) * [[1], [1e3], [1e-3]]
    violation = rng.choice([0, 0.5, 2, np.inf], POOL, p=[0.7, 0.1, 0.1, 0.1])
    fun[:, -5:] = fun[:, :5]
    fun[0, violation == np.inf] = np.nan
    return fun, violation


def brute_force_rank(fun, violation, j):
    if violation[j] == np.inf:
        return POOL + 1
    tied = [i for i in range(POOL) if violation[i] == violation[j]]
    if any(i < j and (fun[:, i] == fun[:, j]).all() for i in tied):
        return POOL
    dominating = [i for i in tied if all(fun[:, i] <= fun[:, j]) and any(fun[:, i] < fun[:, j])]
    return len(dominating) + sum(violation < violation[j])


@pytest.mark.parametrize("seed", range(5))
def test_a_rank_counts_the_points_that_beat_it(seed):
    fun, violation = random_pool(seed)
    pool = jax.device_get(ranked(fun, violation, np.ones(3)))
    assert list(pool.rank) == [brute_force_rank(fun, violation, j) for j in range(POOL)]

    front = fun[:, pool.rank == 0]
    np.testing.assert_allclose(pool.extent, np.ptp(front, axis=1))
    shifted = pool.z[:, pool.rank == 0] * pool.extent[:, None]
    np.testing.assert_allclose(shifted, front - front.min(axis=1, keepdims=True), rtol=1e-6)
    assert not pool.rank[pool.ends].any()
    assert np.diagonal(pool.z[:, pool.ends]).max() <= 3 * ranking.TILT


@pytest.mark.parametrize("seed", range(5))
def test_survivors_are_the_ends_and_then_the_farthest_of_the_best_rank(seed):
    pool = jax.device_get(ranked(*random_pool(seed), np.ones(3)))
    incumbent = np.arange(POOL) % 2 == 0
    order = list(np.asarray(survivors(pool, POOL, incumbent)))
    ends = set(pool.ends)
    assert sorted(order) == list(range(POOL)) and set(order[: len(ends)]) == ends
    assert (np.diff(pool.rank[order]) >= 0).all()

    def room(candidate, taken):
        lead = pool.z[:, taken].astype(float) - pool.z[:, [candidate]]
        squares = np.where(lead > 0, 1, survival.LEAK) * lead**2
        return min(squares.sum(axis=0).min() / (1 if incumbent[candidate] else 4), 1)

    for k in range(len(ends), POOL):
        rivals = [j for j in order[k:] if pool.rank[j] == pool.rank[order[k]]]
        most = max(room(j, order[:k]) for j in rivals)
        assert room(order[k], order[:k]) == pytest.approx(most, rel=1e-3, abs=1e-8)


def test_an_accelerator_takes_the_same_survivors():
    """On a grid, distances with no leak are exact, so that rounding cannot decide a tie."""
    rng = np.random.default_rng(0)
    pool = ranked(*random_pool(0), np.ones(3))
    pool = pool._replace(z=np.float32(rng.integers(0, 256, (3, POOL)) / 256))
    orders = []
    for platform in ("cpu", "cuda"):
        with xla.compiling_for(platform):
            orders.append(jax.jit(lambda pool: survival.survivors(pool, 30, False, leak=0))(pool))
    np.testing.assert_array_equal(*orders)


@pytest.mark.parametrize(("moves", "successor"), [(True, 0.5), (False, 0.36)])
def test_a_successor_lies_midway_between_its_neighbours(moves, successor):
    place = np.array([0, 1, 0.36, 0.05, 0.25, 0.45, 0.5, 0.55, 0.6, 0.9])
    pool = ranked(np.stack([place, 1 - place]), np.zeros(len(place)), np.ones(2))
    marked = jax.jit(survival.successors)(pool, np.array([True, True, moves]))
    assert list(place[np.asarray(marked)]) == [0, 1, successor]


def test_keys_order_by_level_then_size_then_position():
    rng = np.random.default_rng(0)
    level = rng.choice([0, 1, keys.TOP], (200, 6))
    size = rng.choice(np.float32([0, 1e-8, 1e-3, 0.5, 0.51, 1]), level.shape)
    best = jax.jit(lambda: keys.best(keys.pack(jnp.asarray(level), size)))()
    np.testing.assert_array_equal(best, (2 * level + size.astype(float)).argmax(axis=1))
    np.testing.assert_array_equal(jax.jit(keys.argmin)(size.T), size.argmin(axis=1))
    np.testing.assert_array_equal(jax.jit(keys.least)(size.T), size.min(axis=1))


def test_the_move_that_pays_gets_all_but_the_least_probabilities():
    moves = np.arange(100) % 5
    points = np.zeros((2, 100))
    update = jax.jit(OperatorCredit.updated)
    now = OperatorCredit.none(points[:, 0], 5)
    for _ in range(50):
        now = update(now, moves, points, points + 1, np.ones((2, 100)), moves == 3)
    chosen = jax.jit(OperatorCredit.choose_moves)(now, np.linspace(0, 1, 1000)[None])
    np.testing.assert_allclose(np.bincount(chosen) / 1000, [0.1, 0.1, 0.1, 0.6, 0.1], atol=3e-3)


def test_a_value_is_proven_by_a_trial_that_changed_it_alone_and_dominates():
    trials = np.array([[1.0, 2, 0, 4], [0, 0, 3, 4]])
    decrease = np.array([[1.0, 2, 9, 9], [1, 2, -1, 9]])
    now = jax.jit(OperatorCredit.updated)(
        OperatorCredit.none(np.zeros(2), 5), np.arange(4), 0 * trials, trials, decrease, True
    )
    np.testing.assert_array_equal(now.proven, [2, np.nan])


@pytest.mark.parametrize(("count", "nearest"), [(1, {2, 3, 4, 5}), (50, {48, 49, 51, 52})])
def test_the_alternatives_are_every_named_option_and_the_nearest_other_values(count, nearest):
    table = jade.Choice({f"row {k}": k for k in range(40)})
    box = Box([table, jade.Real(1, 1000, step=1, log=True), jade.Real(0, 1), jade.Integer(0, 1)])
    numbers = np.array([17, count, 0.3, 1])
    layout = Alternatives.of(box)
    batches = jax.vmap(lambda batch: layout.points(box, box.from_numbers(numbers), batch).T)
    tried = np.concatenate(jax.jit(batches)(np.arange(len(layout.variable))))
    tried = box.numbers(tried, np)
    assert ((tried != numbers).sum(axis=1) == 1).all()
    others = [set(column) - {own} for column, own in zip(tried.T, numbers, strict=True)]
    assert others == [set(range(40)) - {17}, nearest, set(), {0}]


def quadrant(x):
    """The objectives are x, outside the unit circle. The front is a concave arc, with normal x."""
    return jnp.append(x, 1 - x @ x)


def run_of(problem):
    model = model_of(Several(problem), ())
    ledger = Ledger.empty(model.box.lower, 1000, np.array(-np.inf), model.constraints)
    return Run(model.box, ledger, stream_of(np.zeros(2, np.uint32), 0), np.zeros((), int))


@pytest.fixture(scope="module")
def run():
    return run_of(jade.Problem(lambda x: x, jade.Real([0, 0], 2), lambda x: quadrant(x)[2:]))


def aim_at(anchor, scale, unconstrained=False):
    return Aim(
        origin=np.array([0.9, 0.8]),
        anchor=np.array(anchor),
        scale=np.array(scale),
        lengths=np.full(2, 2.0),
        tolerance=np.float64(1e-7),
        final=np.True_,
        unconstrained=np.bool_(unconstrained),
    )


@partial(jax.jit, static_argnums=(0, 1))
def exchange(model, part, run, now):
    request = part.ask(run, now)
    if isinstance(request, Points):
        return part.tell(run, now, request, jax.vmap(model, 1, 1)(request.points))
    return part.tell(run, now, request, jax.jacfwd(model)(request.point))


def project(run, aim, evaluations, model=quadrant):
    """`model` gives the values at a point in search coordinates."""
    parts = projection.parts(exact=True, logarithmic=bool(run.box.log.any()))
    now = jax.jit(projection.start, static_argnums=4)(run, aim, np.array(evaluations), 0, True)
    for _ in range(evaluations + 1):
        now = jax.device_get(now)
        due = [part for part in parts if part.due(now)]
        if not due:
            return now
        now = exchange(model, due[0], run, now)
    raise AssertionError("the solve has spent more than its evaluations")


@pytest.mark.parametrize("unconstrained", [False, True])
def test_the_jacobian_in_the_view_is_the_derivative_of_its_values(unconstrained):
    @jax.jit
    def both(aim, point):
        def in_view(point):
            values = quadrant(point[:2])
            return scalarisation.values_in_view(aim, point[2], aim.normalised(values), values)

        by_hand = scalarisation.jacobian_in_view(aim, jax.jacfwd(quadrant)(point[:2]))
        return by_hand, jax.jacfwd(in_view)(point)

    aim = aim_at([0.3, 0.9], [0.5, 2], unconstrained)
    np.testing.assert_allclose(*both(aim, np.array([0.2, 0.4, 0.7])))


@pytest.mark.parametrize(("anchor", "scale"), [([0.9, 0.8], [1.0, 1]), ([0.2, 0.5], [2, 0.5])])
def test_a_projection_meets_the_front_on_its_diagonal_and_finds_the_normal(run, anchor, scale):
    found = project(run, aim_at(anchor, scale), 200)
    t = np.roots([np.dot(scale, scale), 2 * np.dot(anchor, scale), np.dot(anchor, anchor) - 1])
    expected = anchor + t.max() * np.array(scale)
    assert found.confirmed and found.values[2] <= 0
    np.testing.assert_allclose(found.point, expected, atol=1e-6)
    np.testing.assert_allclose(found.normal / np.linalg.norm(found.normal), expected, atol=1e-5)


def test_an_unconstrained_projection_crosses_the_constraint(run):
    found = project(run, aim_at([0.9, 0.8], [1.0, 1], unconstrained=True), 200)
    assert found.point[0] < 1e-6 and found.values[2] > 0.9


def test_a_projection_that_is_cut_short_is_not_confirmed(run):
    assert not project(run, aim_at([0.2, 0.5], [2, 0.5]), 3).confirmed


def test_variables_that_are_decades_too_small_are_lifted_and_not_taken_for_converged():
    def wells(x):
        return ((x - np.float32([[0.4], [0.6]])) ** 2).sum(axis=1) + 100

    def by_logarithm(point):
        return wells(jnp.exp(point))

    with jax.enable_x64(False):
        run = run_of(jade.Problem(wells, jade.Real(np.full(10, 1e-6), 1, log=True)))
        origin = np.log(np.float32([0.5] * 7 + [1e-6, 2e-6, 1e-5]))
        aim = aim_at(by_logarithm(origin), [0.4, 0.4])._replace(
            origin=origin, lengths=np.full(10, 3.0), tolerance=np.float32(2e-3)
        )
        budgets = [20, 50, 100, 200, 1200]
        solves = [project(run, aim, evaluations, by_logarithm) for evaluations in budgets]
    assert solves[-1].confirmed
    assert all(np.ptp(np.exp(solve.point)) < 0.03 for solve in solves if solve.confirmed)
