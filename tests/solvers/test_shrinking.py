"""A population that shrinks is charged for the members that are left, whatever drives it."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOWL, ask_and_tell, assert_same_bits

import jade
from jade.core.scores import Score

FIRST = 12
BUDGET = 200


@dataclass(frozen=True, kw_only=True)
class Dwindling(jade.Solver):
    """A random search that loses some members in each generation, down to three."""

    population_size: int = FIRST
    trials: int = 1
    loss: float = 1.0

    def shape(self, dimension):
        return self.trials, self.population_size

    def prepare(self, run, first):
        return first.replace(size=self.population_size)

    def propose(self, run, population, key):
        shape = (len(population.members), *self.shape(0))
        return population.members[:, None] + 0.3 * jax.random.normal(key, shape)

    def select(self, run, population, trials, key):
        better = population.take(trials, trials.beats(population))
        return better.shrink(jnp.maximum(population.size - self.loss, 3))


def generations(trials=1, loss=1):
    """What each costs, as far as the budget allows."""
    costs = trials * np.maximum(FIRST - loss * np.arange(BUDGET), 3)
    return costs[FIRST + costs.cumsum() <= BUDGET].tolist()


def solve(problem=BOWL, solver=Dwindling(), **options):
    return jade.minimize(problem, 0, solver=solver, args=(2.0,), max_evaluations=BUDGET, **options)


def test_the_host_is_called_for_the_members_that_are_left():
    batches = []

    def objective(x, a):
        batches.append(np.where(x[:, 0] > 3, np.nan, (x**2).sum(axis=1)))
        return batches[-1]

    problem = jade.Problem(objective, jade.Real([-9, -9], 9)).on_host(vectorized=True)
    result = solve(problem, Dwindling(trials=2))
    assert list(map(len, batches)) == [FIRST, *generations(trials=2)]
    values = np.concatenate(batches)
    assert (result.nfev, result.failed) == (len(values), np.isnan(values).sum())
    assert result.fun == np.nanmin(values) == (result.x**2).sum()


def test_ask_gives_the_members_that_are_left_and_under_jit_repeats_them():
    solver = Dwindling(trials=2)
    counts = []

    def evaluate(x):
        x = np.asarray(x)
        counts.append(len(x))
        return (x**2).sum(axis=1), 2 - x.sum(axis=1)

    first = solver.init(BOWL, 0, args=(2.0,), max_evaluations=BUDGET)
    state = ask_and_tell(solver.ask, solver.tell, BOWL, first, evaluate, BUDGET)
    assert counts == generations(2) and state.nfev == FIRST + sum(counts)
    fun = state.population.scores.fun
    np.testing.assert_allclose(fun[:3], (state.members[:, :3] ** 2).sum(axis=0))
    assert np.isinf(fun[3:]).all() and solver.result(BOWL, state).failed == 0

    state = solver.step(BOWL, first, args=(2.0,))
    filled = jax.jit(solver.ask)(BOWL, state)
    places = np.minimum(np.arange(2 * FIRST), 2 * (FIRST - 1) - 1)
    np.testing.assert_allclose(filled, solver.ask(BOWL, state)[places])
    told = solver.tell(BOWL, state, *evaluate(filled))
    assert told.nfev == state.nfev + 2 * FIRST
    np.testing.assert_allclose(told.members, solver.step(BOWL, state, args=(2.0,)).members)


def test_runs_resume_from_a_checkpoint():
    whole = solve(runs=2)
    assert (whole.nfev == FIRST + sum(generations())).all() and not whole.failed.any()
    np.testing.assert_allclose(whole.fun, (whole.x**2).sum(axis=1))
    solve(runs=2, checkpoint="run", time_limit=0)
    assert_same_bits(solve(runs=2, checkpoint="run"), whole)


def test_a_sweep_shrinks_at_each_rate_and_evaluates_in_blocks():
    def objective(x, a):  # its largest array is large enough for blocks of a few points
        return jnp.tile(x**2, 50).sum() / 50

    problem = jade.Problem(objective, BOWL.space, BOWL.inequality)
    losses = [0, 1, 4]
    swept = jax.vmap(lambda loss: solve(problem, Dwindling(loss=loss)))(jnp.array(losses, float))
    assert swept.nfev.tolist() == [FIRST + sum(generations(loss=loss)) for loss in losses]
    np.testing.assert_allclose(swept.fun, (swept.x**2).sum(axis=1))
    np.testing.assert_allclose(swept.x[1], solve(runs=2).x[0])


@dataclass(frozen=True, kw_only=True)
class Narrowing(Dwindling):
    """It draws no random numbers, so its path does not depend on the width of its arrays."""

    population_size: int = 32
    narrows: bool = True

    def prepare(self, run, first):
        return first.replace(size=self.population_size, memory=jnp.zeros(10, int))

    def propose(self, run, population, key):
        return (population.members + population.best) / 2.1, population.members[0]

    def select(self, run, population, trials, key):
        width = jnp.sum(trials.memory == population.members[0])  # if the notes are this width's
        after = super().select(run, population, trials, key)
        return after.replace(memory=population.memory.at[run.generation].set(width))


def test_narrower_arrays_hold_the_same_members():
    def after_ten_generations(solver):
        def population(loss):
            own = solver.replace(loss=loss)
            state = own.init(BOWL, 0, args=(2.0,))
            state = jax.lax.fori_loop(0, 10, lambda _, s: own.step(BOWL, s, args=(2.0,)), state)
            return state.population

        return jax.device_get(jax.jit(jax.vmap(population))(jnp.array([4.0, 12.0])))

    narrow = after_ten_generations(Narrowing())
    whole = after_ten_generations(Narrowing(narrows=False))
    assert narrow.memory.tolist() == [[32] * 6 + [8] * 4, [32] * 2 + [8] * 8]
    np.testing.assert_allclose(narrow.members[..., :3], whole.members[..., :3])
    np.testing.assert_allclose(narrow.scores, whole.scores)


def test_a_callback_in_a_compiled_solve_is_called_for_the_members_that_are_left():
    calls = []

    def objective(x, a):
        def square(x):
            calls.append(x)
            return (x**2).sum()

        return jax.pure_callback(square, x[0], x, vmap_method="sequential")

    result = jax.jit(lambda: solve(jade.Problem(objective, BOWL.space)))()
    assert int(result.nfev) == len(calls) == FIRST + sum(generations())


def test_others_are_drawn_from_the_members_that_are_left():
    members = jnp.arange(8.0)[None]
    population = jade.Population(members, Score(0 * members[0], -members[0]), None).shrink(3)
    drawn = np.sort(population.others(jax.random.key(0), 2)[:, 0].T)
    assert drawn[:3].tolist() == [[5, 6], [5, 7], [6, 7]] and drawn.min() == 5
    assert (population.shrink(1).others(jax.random.key(0), 2) == 7).all()


def test_a_solver_that_shrinks_without_a_first_size_is_told():
    class Forgetful(Dwindling):
        def prepare(self, run, first):
            return first

        def select(self, run, population, trials, key):
            return population.shrink(3)

    with pytest.raises(TypeError, match=r"first.replace\(size=N\)"):
        solve(solver=Forgetful())
