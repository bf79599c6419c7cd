"""Patient and hopeless populations, and which optima of local solves count as of use."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jade
from jade.core.box import Box
from jade.core.scores import Score
from jade.local.method import Bill, Verdict
from jade.local.portfolio.account import Account, Attempt
from jade.operators.adaptation import Rates
from jade.operators.epsilon import Floor

SEARCH = jade.ADE(derivatives=False, stop_early=False)
BOWL = jade.Problem(lambda x: x @ x, jade.Real([-1, -1], 1), lambda x: x[0] - 2)
MEMBERS = 32


def feasible(fun):
    return Score(jnp.zeros(()), jnp.asarray(fun, float))


@pytest.fixture(scope="module")
def state():
    return SEARCH.init(BOWL, jax.random.key(0), max_evaluations=100_000)


def run_at(state, nfev, best=0.0):
    ledger = state.ledger._replace(nfev=jnp.asarray(nfev), best=feasible(best))
    return state._replace(ledger=ledger).run(Box(BOWL.space))


def test_a_patient_population_reaches_the_innermost_of_many_feasible_shells():
    problem = jade.problems.get("c16", 10)  # |z|₁ is the objective, and must be near kπ/2
    result = jade.minimize(problem, 0, solver=SEARCH, runs=5, max_evaluations=200_000)
    assert result.feasible.all()
    assert np.median(result.fun) < 7


def test_patient_populations_come_late_with_time_to_spare_and_never_twice_running(state):
    def follows(floor, nfev):
        return floor.next_is_patient(run_at(state, nfev), MEMBERS)

    assert [follows(Floor.none(), n) for n in (20_000, 30_000, 99_000)] == [False, True, False]
    assert not follows(Floor.under(run_at(state, 30_000), jnp.ones(()), MEMBERS), 40_000)


def test_a_floor_falls_from_the_first_level_and_ends_before_the_budget(state):
    floor = Floor.under(run_at(state, 96_000), jnp.asarray(3.0), MEMBERS)
    levels = [floor.at(run_at(state, nfev)) for nfev in (96_000, 97_700, 99_500)]
    np.testing.assert_allclose(levels, [3, 3 * 10 ** (-5 / 4), 0], rtol=1e-5)


def test_a_population_that_has_gathered_far_behind_the_best_point_ends(state):
    @jax.jit
    def patience(best):
        fun = 1 + 1e-5 * jnp.linspace(0, 1, MEMBERS)
        population = state.population.replace(scores=Score(0 * fun, 2 * fun))
        notes = Rates(fun / 2, fun / 2), fun
        trials = population.replace(memory=notes, values=jnp.stack([fun, -fun]))
        run = run_at(state, 1_000, best)
        return SEARCH.select(run, population, trials, jax.random.key(0)).memory.patience

    assert patience(0.0) == 0
    assert patience(0.9999) > 0


@pytest.mark.parametrize(("leader", "useful"), [(1.1, False), (0.5, False), (9.0, True)])
def test_another_optimum_is_of_use_only_if_far_better_than_the_leader(state, leader, useful):
    attempt = Attempt.none()._replace(before=feasible(0.0))
    bill = Bill(evaluations=jnp.asarray(50), improved=jnp.array(False))
    verdict = Verdict(ended=True, found=feasible(1.0))
    within_epsilon = Score(jnp.asarray(1e-3), jnp.asarray(leader))
    account = Account.empty().settled(run_at(state, 5_000), attempt, bill, verdict, within_epsilon)
    assert (account.doubt == 0) == useful
