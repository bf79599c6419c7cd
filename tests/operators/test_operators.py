from itertools import combinations

import jax.numpy as jnp
import numpy as np
import pytest

import jade
from jade.core.scores import best_of, score
from jade.operators import mutation, selection, start
from jade.support.streams import key_words, stream_of


def test_the_orthogonal_array_is_equation_6():
    i, q = np.arange(50), 7
    columns = [i // q % q, i % q] + [(i // q % q * (j - 1) + i % q) % q for j in range(2, 8)]
    np.testing.assert_array_equal(start.orthogonal_array(8, 50, q), columns)


@pytest.mark.parametrize(("dimension", "levels"), [(9, 7), (13, 3), (40, 3), (20, 2)])
def test_larger_arrays_stay_orthogonal(dimension, levels):
    rows = start.orthogonal_rows(dimension, levels)
    array = np.asarray(start.orthogonal_array(dimension, rows, levels))
    for a, b in combinations(array, 2):
        assert set(np.bincount(a * levels + b, minlength=levels**2)) == {rows // levels**2}


def test_a_uniform_start_has_full_rank():
    points = np.asarray(jade.ADE().start(100, stream_of(key_words(0), 0).key))
    assert np.linalg.matrix_rank(points - points[:, :1]) == 100


@pytest.mark.parametrize("count", [3, 40])
def test_weights_sum_to_one(count):
    terms, factor = mutation.unit_sum(stream_of(key_words(0), 0).normal((count, 4, 50)))
    weights = np.asarray(terms) * np.asarray(factor)
    assert (abs(weights.sum(axis=0) - 1) <= 1e-6 * abs(weights).sum(axis=0)).all()


@pytest.mark.parametrize("trials", [5, 30])
def test_the_best_follows_the_feasibility_rule_and_nan_never_wins(trials):
    rng = np.random.default_rng(0)
    fun = rng.choice([np.nan, -np.inf, -1, 0, 2, np.inf], (trials, 500))
    violation = rng.choice([np.nan, 0, 1e-300, 3, np.inf], (trials, 500))
    fun[-1], violation[-1] = np.inf, np.inf
    best = best_of(score(jnp.array(fun), jnp.array(violation)))
    for column, found in enumerate(np.asarray(best)):
        pairs = list(zip(violation[:, column], fun[:, column], strict=True))
        assert pairs[found] == min(pair for pair in pairs if not np.isnan(pair).any())


def test_a_violation_too_small_to_square_is_still_one():
    excess = jnp.array([[1e-200, 0.0, -1.0, 2.0], [0.0, 0.0, 0.0, 3.0]])
    squares = selection.weighted_violation(excess, np.array([1.0, 2.0]), 2.0)
    assert squares[0] > 0 and squares[1:].tolist() == [0, 0, 22]
    assert selection.weighted_violation(excess, 1.0, 3.0)[3] == pytest.approx(35)
