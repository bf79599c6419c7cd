"""Tabu search by itself, against brute force. It is a heuristic, so it may miss a few cases."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import solve_with
from one_point import run_at

import jade
from jade.core.scores import Score
from jade.local.method import Start
from jade.local.sqp.sqp import SQP
from jade.local.tabu import acceptance, combine
from jade.local.tabu.discrete import TabuSearch
from jade.local.tabu.mixed import MixedSearch
from jade.local.tabu.neighbourhood import Neighbourhood
from jade.local.tabu.tabu_list import TabuList, hash_terms
from jade.models import model_of
from jade.support.streams import Stream

CASES = 20
DISCRETE = TabuSearch(mixed=False)


@pytest.fixture
def rng(request):
    return np.random.default_rng(request.config.getoption("--shift-keys"))


def every_assignment(variables, values):
    return np.array(list(itertools.product(range(values), repeat=variables)))


# The inner search, on six variables at position 0 that can each move to 1 or to 2.
OWNER = np.repeat(np.arange(6), 2)
POSITIONS = np.tile([1.0, 2.0], 6)
ASSIGNMENTS = every_assignment(6, 3)
SETS = ASSIGNMENTS[:, OWNER] == POSITIONS
BOX = model_of(jade.Problem(jnp.sum, jade.Integer([0] * 6, 2))).box


@jax.jit
def inner_search(allowed, costs, effects, wanted, tried, key):
    here = hash_terms(jnp.zeros(6))
    moves = combine.Moves(
        OWNER, allowed, costs, effects, hash_terms(POSITIONS, OWNER) - here[OWNER]
    )
    tabu = TabuList.empty(6)
    tabu = tabu.with_tried(tabu.entry(BOX, tried))
    none = jnp.zeros(12, bool)
    stream = Stream.of(jax.random.key(key))
    return combine.search(moves, wanted, none, here.sum(dtype=jnp.uint32), tabu, stream)


@pytest.mark.parametrize("tried", ["no move", "the best set"])
def test_the_inner_search_finds_the_best_new_set_of_an_additive_model(rng, tried):
    """One constraint is a hard inequality, one a hard band, and one is soft."""
    wanted = combine.Requirements(
        values=np.array([-0.2, 0, 0]),
        lower=np.array([-np.inf, -1, -np.inf]),
        upper=np.array([0, 1, 0.0]),
        penalties=np.array([np.inf, np.inf, 0.7]),
        most_moves=4,
    )
    solved = []
    for key in range(100):
        allowed = np.arange(12) != rng.integers(12)
        costs = rng.normal(size=12)
        effects = rng.normal(size=(12, 3))
        values = wanted.values + SETS @ effects
        totals = SETS @ costs + 0.7 * np.maximum(values[:, 2], 0)
        totals[(values[:, 0] > 0) | (abs(values[:, 1]) > 1)] = np.inf
        legal = (SETS.sum(axis=1) <= 4) & ~(SETS & ~allowed).any(axis=1)
        old = 0 if tried == "no move" else np.where(legal, totals, np.inf).argmin()
        legal[old] = False

        taken = inner_search(allowed, costs, effects, wanted, 1.0 * ASSIGNMENTS[old], key)
        (found,) = np.flatnonzero((np.asarray(taken) == SETS).all(axis=1))
        assert legal[found]
        solved.append(totals[found] == totals[legal].min())
    assert np.mean(solved) >= 0.8


def test_knapsacks_are_solved_in_far_fewer_evaluations_than_they_have_points(rng):
    problem = jade.Problem(
        lambda x, profits, weights: -profits @ x,
        jade.Integer([0] * 14, 1),
        lambda x, profits, weights: weights @ x - weights.sum(axis=1) / 2,
    )
    points = every_assignment(14, 2)
    solved = []
    for key in range(CASES):
        weights = rng.uniform(1, 10, (2, 14))
        profits = weights.mean(axis=0) + rng.uniform(0, 2, 14)  # correlated ones are the hard kind
        fits = (points @ weights.T <= weights.sum(axis=1) / 2).all(axis=1)
        result, _ = solve_with(DISCRETE, problem, np.ones(14), (profits, weights), key)
        assert result.feasible and result.nfev < len(points) / 4
        solved.append(np.isclose(-result.fun, (points[fits] @ profits).max(), rtol=1e-12))
    assert np.mean(solved) >= 0.7


def test_sections_are_chosen_from_a_shuffled_catalogue(rng):
    """The lightest four bars in series, of 20 sections each, with a limit on their stretch."""
    problem = jade.Problem(
        lambda i, areas, lengths: lengths @ areas[i.astype(int)],
        jade.Integer([0] * 4, 19),
        lambda i, areas, lengths: jnp.sum(jnp.arange(1, 5) / areas[i.astype(int)]) - 2,
    )
    points = every_assignment(4, 20)
    luck = []
    for key in range(CASES):
        areas = rng.permutation(np.linspace(1, 12, 20) + rng.uniform(0, 0.4, 20))
        lengths = rng.uniform(1, 3, 4)
        stiff = (np.arange(1, 5) / areas[points]).sum(axis=1) <= 2
        result, _ = solve_with(DISCRETE, problem, np.zeros(4), (areas, lengths), key)
        assert result.feasible
        lighter = np.sum(areas[points[stiff]] @ lengths < result.fun - 1e-9)
        luck.append(lighter * result.nfev / len(points))
    # `luck` is how many better points a random search of the same cost would find, on average.
    # For a random search itself, its median would be ln 2.
    assert np.median(luck) < 0.25


def test_the_mixed_search_sizes_units_and_shares_a_load_between_them(rng):
    """With sizes y and loads x that sum to 10, the least of Σ x²/(e y) is 100 / Σ e y."""

    def plant(x, prices, efficiencies):
        losses = jnp.sum(x["load"] ** 2 / (efficiencies * x["size"]))
        return prices @ x["size"] ** 2 + losses, 10 - x["load"].sum()

    space = {"load": jade.Real([0] * 4, 10), "size": jade.Integer([1] * 4, 4)}
    problem = jade.Problem.from_model(plant, space)
    first = {"load": np.ones(4), "size": np.full(4, 4)}
    sizes = 1 + every_assignment(4, 4)
    solved = []
    for key in range(CASES):
        prices = rng.uniform(0.05, 0.5, 4)
        efficiencies = rng.uniform(0.5, 2, 4)
        least = (sizes**2 @ prices + 100 / (sizes @ efficiencies)).min()
        result, _ = solve_with(MixedSearch(SQP()), problem, first, (prices, efficiencies), key)
        assert result.feasible
        solved.append(np.isclose(result.fun, least, rtol=1e-7))
    assert np.mean(solved) >= 0.7


# Two variables of three values, whose strides are 1 from the start.
SMALL = model_of(jade.Problem(jnp.sum, jade.Integer([0, 0], 2)))


@jax.jit
def round_from_the_origin(values, is_tabu):
    """A round at a point of value 5, with an incumbent of 3. Each variable has one neighbour."""
    run = run_at(SMALL, np.zeros(2), np.array([5.0]))
    now = DISCRETE.start(run, Start.cold(run, run.ledger.point))
    now = now._replace(
        current=now.current._replace(score=Score(0.0, 5.0)),
        incumbent=now.incumbent._replace(score=Score(0.0, 3.0)),
    )
    now = acceptance.consider(run, now, jnp.eye(2), values[None], is_tabu)
    now = acceptance.end_round(run, now)
    return now.current.point, now.tabu.until > now.round


@pytest.mark.parametrize(
    ("values", "is_tabu", "point", "made_tabu"),
    [
        pytest.param([4, 4.5], [False, False], [1, 0], [False, False], id="the best neighbour"),
        pytest.param([4, 4.5], [True, False], [0, 1], [False, False], id="unless it is tabu"),
        pytest.param([2, 4.5], [True, False], [1, 0], [False, False], id="aspiration"),
        pytest.param([7, 6.0], [False, False], [0, 1], [False, True], id="uphill, with a tenure"),
        pytest.param([4, 4.5], [True, True], [0, 0], [False, False], id="none admissible"),
    ],
)
def test_which_neighbour_a_round_moves_to(values, is_tabu, point, made_tabu):
    reached, tabu = round_from_the_origin(np.array(values), np.array(is_tabu))
    assert reached.tolist() == point
    assert tabu.tolist() == made_tabu


def test_neighbours_by_effect_are_those_next_in_size_in_a_shuffled_catalogue(rng):
    box = model_of(jade.Problem(jnp.sum, jade.Integer([0], 16))).box
    sizes = rng.permutation(17).astype(float)
    here = np.flatnonzero(sizes == 8)
    others = np.flatnonzero(sizes != 8).reshape(4, 4)

    @jax.jit
    def probes(keys):
        near = Neighbourhood.first(box)._replace(by_effect=True)
        for positions in others:
            near = near.taught(box, here, positions, sizes[positions] - 8)
        return jax.vmap(lambda key: near.positions(box, 1.0 * here, Stream.of(key)))(keys)

    keys = rng.integers(2**32, size=(200, 2), dtype=np.uint32)
    probed = sizes[np.asarray(probes(keys), int)]
    assert 0.75 < np.mean(probed == [7, 9, 6, 10]) < 0.95  # the rest are drawn at random
