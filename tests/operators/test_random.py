import jax
import numpy as np
import pytest
from scipy import stats

from jade.operators.draws import distinct_others
from jade.support.streams import dice_of, key_words, normals_of, stream_of

SIZE = 200_000


def stream(seed=0, run=0):
    return stream_of(key_words(seed), run)


def independent(a, b):
    table = np.histogram2d(stats.rankdata(a), stats.rankdata(b), bins=16)[0]
    return stats.chi2_contingency(table).pvalue > 1e-4


def test_distributions():
    assert stats.kstest(stream().uniform((SIZE,)), "uniform").pvalue > 1e-4
    assert stats.kstest(stream().normal((SIZE,)), "norm").pvalue > 1e-4
    assert stats.chisquare(np.bincount(stream().below(7, (SIZE,)), minlength=7)).pvalue > 1e-4
    for dice in stream().dice((1, SIZE)):
        assert stats.kstest(dice.fractions[0], "uniform").pvalue > 1e-4
        assert dice.below(1.0).all() and not dice.below(0.0).any()
        assert np.mean(dice.below(0.3)) == pytest.approx(0.3, abs=0.005)


def test_every_bit_is_fair():
    bits = np.unpackbits(np.asarray(stream().bits((SIZE,))).view(np.uint8)).reshape(SIZE, 32)
    assert abs(bits.mean(axis=0) - 0.5).max() < 4.5 * 0.5 / SIZE**0.5


@pytest.mark.parametrize("lag", [1, 2, 50, 250, 4096])
def test_draws_of_a_stream_are_independent(lag):
    draws = np.asarray(stream().uniform((SIZE,)))
    assert independent(draws[lag:], draws[:-lag])


def test_seeds_runs_forks_and_dice_are_independent():
    first = stream().uniform((SIZE,))
    for other in (stream(seed=1), stream(run=1), stream().fork(0), stream().fork(1)):
        assert independent(first, other.uniform((SIZE,)))
    assert independent(*(dice.fractions[0] for dice in stream().dice((1, SIZE))))
    by_generation = jax.vmap(lambda g: stream().fork(g).uniform(()))(np.arange(SIZE))
    assert independent(by_generation[1:], by_generation[:-1])


def test_a_table_is_uniform_and_independent_along_its_rows_and_columns():
    tables = jax.vmap(lambda g: stream().fork(g).table(12, 250))(np.arange(800))
    coarse, fine = dice_of(tables)
    assert stats.kstest(normals_of(tables[:, 0]).ravel(), "norm").pvalue > 1e-4
    assert stats.chisquare(np.bincount(coarse.pick(7)[:, 1].ravel())).pvalue > 1e-4
    for faces in (np.asarray(coarse.faces), np.asarray(fine.faces)):
        assert stats.chisquare(np.bincount(faces[:, 2].ravel() // 256)).pvalue > 1e-4
        assert independent(faces[:, 0].ravel(), faces[:, 1].ravel())
        assert independent(faces[:, :, 0].ravel(), faces[:, :, 1].ravel())
    assert independent(coarse.faces[:, 3].ravel(), fine.faces[:, 3].ravel())


def test_a_column_of_a_table_behaves_jointly_as_independent_draws():
    """What a trial uses: how many variables cross over, and the sum of its normals."""
    tables = jax.vmap(lambda g: stream().fork(g).table(8, 10))(np.arange(20_000))
    crossed = np.bincount(dice_of(tables)[0].below(0.6).sum(axis=1).ravel(), minlength=9)
    expected = stats.binom.pmf(np.arange(9), 8, 0.6) * crossed.sum()
    assert stats.chisquare(crossed, expected).pvalue > 1e-4
    assert stats.kstest(normals_of(tables).sum(axis=1).ravel() / 8**0.5, "norm").pvalue > 1e-4


@pytest.mark.parametrize(("count", "members"), [(3, 4), (5, 9), (20, 21)])
def test_parents_are_distinct_uniform_and_never_the_member(count, members):
    draw = jax.jit(jax.vmap(lambda g: distinct_others(stream().fork(g), count, members)))
    parents = np.asarray(draw(np.arange(4000)))
    assert (np.diff(np.sort(parents, axis=1), axis=1) > 0).all()
    assert (parents != np.arange(members)).all()
    assert parents.min() == 0 and parents.max() == members - 1
    for k in range(count):
        for member in (0, members // 2, members - 1):
            counts = np.delete(np.bincount(parents[:, k, member], minlength=members), member)
            assert stats.chisquare(counts).pvalue > 1e-5


def test_integers_and_keys_agree():
    for key in (jax.random.key(7), jax.random.PRNGKey(7), np.int64(7)):
        np.testing.assert_array_equal(key_words(key), key_words(7))
    for wrong in (1.5, "7", None, jax.random.split(jax.random.key(0))):
        with pytest.raises(TypeError, match="key must be"):
            key_words(wrong)
