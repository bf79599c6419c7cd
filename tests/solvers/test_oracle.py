"""The paper's generation, loop by loop in NumPy, against the fast one on the same draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jade
from jade.operators.draws import Draws, distinct_others

pytestmark = pytest.mark.core


def objective(x):
    return (x**2).sum() + x[0] * x[1]


def inequality(x):
    return jnp.stack([1 - x.sum(), x[0] - x[1]])


def equality(x):
    return x[2] - 0.5


def problem_of(dimension):
    space = jade.Real(-np.arange(1.0, dimension + 1), 2.0)
    return jade.Problem(objective, space, inequality, equality, equality_tolerance=0.5)


def rank(x, weights, exponent):
    excess = np.maximum([1 - x.sum(), x[0] - x[1], abs(equality(x)) - 0.5], 0)
    return np.sum(weights * excess**exponent), objective(x)


def trial_of(member, mutant, rate, forced, crossover, repair, space):
    trial = member.copy()
    for j in range(len(member)):
        if crossover[j] < rate or j == forced:
            trial[j] = mutant[j]
        if not space.lower[j] <= trial[j] <= space.upper:
            bound = space.lower[j] if trial[j] < space.lower[j] else space.upper
            if repair[j] <= 1 / 3:
                trial[j] = (bound + member[j]) / 2
            else:
                trial[j] = bound if repair[j] <= 2 / 3 else 2 * bound - trial[j]
    return np.clip(trial, space.lower, space.upper)


def check_generation(solver, problem, state, draws, parents, rate, mutant_of):
    """`mutant_of` gives the mutant, and by how much it magnifies rounding."""
    members = np.asarray(state.members).T
    trials = np.asarray(solver.ask(problem, state)).reshape(-1, *members.shape)
    after = np.asarray(solver.step(problem, state).members).T
    crossover, repair = np.asarray(draws.crossover.fractions), np.asarray(draws.repair.fractions)
    forced, parents = np.asarray(draws.forced), np.asarray(parents)
    settings = np.asarray(solver.constraint_weights), solver.violation_exponent
    for i, member in enumerate(members):
        best = member
        for k in range(len(trials)):
            mutant, gain = mutant_of(members, i, k, parents[:, i])
            dice = forced[k, i], crossover[:, k, i], repair[:, k, i]
            expected = trial_of(member, mutant, rate, *dice, problem.space)
            # Moves are float32, so they agree to its rounding.
            np.testing.assert_allclose(trials[k, i], expected, 0, 1e-6 * np.ptp(members) * gain)
            if rank(trials[k, i], *settings) < rank(best, *settings):
                best = trials[k, i]
        np.testing.assert_allclose(after[i], best, rtol=1e-14, atol=1e-14)


@pytest.mark.parametrize(
    ("solver", "dimension"),
    [
        (jade.ADE.paper(generations=5), 4),
        (jade.ADE.printed(generations=5, violation_exponent=1.5, constraint_weights=[1, 9, 3]), 3),
        (jade.ADE.paper(generations=5, trials=2, parents=18), 50),
    ],
)
@pytest.mark.quick
def test_ade(solver, dimension):
    problem = problem_of(dimension)
    state = solver.init(problem, 3)
    for t in range(3):
        stream, shape = state.stream.fork(t + 1), solver.shape(dimension)
        count = solver.parents or dimension + 1
        draws, normals = Draws.with_normals(stream, count, (dimension, *shape))
        parents = distinct_others(stream, count, shape[1])

        def mutant(x, i, k, r, normals=np.asarray(normals, float)):  # noqa: B008
            w = normals[:, k, i] / normals[:, k, i].sum()
            v = x[r[0] if solver.base == "parent" else i].copy()
            for m in range(len(r)):
                v += w[m] * (x[r[m]] - x[r[(m + 1) % len(r)]])
            return v, abs(w).sum() ** 2

        check_generation(
            solver, problem, state, draws, parents, 0.8 * np.exp(-2 * (t / 5) ** 3), mutant
        )
        state = solver.step(problem, state)


@pytest.mark.parametrize(
    ("strategy", "count", "formula"),
    [
        ("rand1bin", 3, lambda x, best, r: r[0] + (r[1] - r[2]) / 2),
        ("best1bin", 2, lambda x, best, r: best + (r[0] - r[1]) / 2),
        ("currenttobest1bin", 2, lambda x, best, r: x + (best - x) / 2 + (r[0] - r[1]) / 2),
        ("best2bin", 4, lambda x, best, r: best + (r[0] - r[1] + r[2] - r[3]) / 2),
        ("rand2bin", 5, lambda x, best, r: r[0] + (r[1] - r[2] + r[3] - r[4]) / 2),
    ],
)
def test_classic_de(strategy, count, formula):
    solver, problem = jade.DE(strategy), problem_of(4)
    state = solver.init(problem, jax.random.key(5))
    best = min(np.asarray(state.members).T, key=lambda x: rank(x, 1, 2))
    stream = state.stream.fork(1)
    draws, parents = Draws.of(stream, (4, 1, 50)), distinct_others(stream, count, 50)
    check_generation(
        solver,
        problem,
        state,
        draws,
        parents,
        0.9,
        lambda x, i, k, r: (formula(x[i], best, x[r]), 1),
    )
