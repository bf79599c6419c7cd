"""Stored values are used only with the solver and the model that gave them."""

import os
import stat
from dataclasses import dataclass
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import BOWL, assert_same_bits

import jade
from jade.models.recheck import Recheck, first_change

SAVED = {"args": (2.0,), "max_evaluations": 500, "checkpoint": "run.jade"}
EDITED = "differs in the solver's methods or schedules"


def own_solver(numbers):
    @dataclass(frozen=True, kw_only=True)
    class Mine(jade.Solver):
        population_size: int = 4

        def start(self, dimension, key):
            return jnp.full((dimension, 4), numbers["start"])

        def propose(self, run, population, key):
            return population.members - jnp.where(run.generation > 50, numbers["propose"], 0.01)

        def select(self, run, population, trials, key):
            return population.take(trials, trials.scores.fun < numbers["select"])

        def converged(self, run, population):
            return run.generation > numbers["converged"]

    return Mine()


def test_an_edit_of_any_method_of_a_solver_is_seen():
    numbers = {"start": 0.9, "propose": 0.01, "select": 99.0, "converged": 100.0}
    solver = own_solver(numbers)
    first = jade.minimize(BOWL, 0, solver=solver, **SAVED)
    for name in numbers:
        with pytest.raises(ValueError, match=EDITED):
            jade.minimize(BOWL, 0, solver=own_solver(numbers | {name: 0.5}), **SAVED)
    assert_same_bits(jade.minimize(BOWL, 0, solver=solver, **SAVED), first)
    numbers["propose"] = 0.02  # the same class, which must not find its old program
    assert jade.minimize(BOWL, 0, solver=solver, **SAVED | {"checkpoint": None}).fun < first.fun


def test_an_edit_of_a_schedule_is_seen_at_any_generation():
    def solve(change):
        schedule = optax.piecewise_constant_schedule(0.8, {change: 0.5})
        return jade.minimize(BOWL, 0, solver=jade.DE(scale_factor=schedule), **SAVED)

    assert_same_bits(solve(3), solve(3))
    with pytest.raises(ValueError, match=EDITED):
        solve(5)


def solve_front(step=(0, 0, 0.0), noise=None, calls=None, **files):
    """Every point is on the front. `step` adds a number to an objective over a stretch of it."""
    begin, end, rise = step

    def model(x):
        if calls is not None:
            calls.append(x)
        extra = rise * (begin <= x <= end) + (noise() if noise else 0)
        return np.array([x, 1000 - x + extra])

    problem = jade.Problem(model, jade.Integer(0, 1000)).on_host()
    return jade.pareto(problem, 0, points=20, max_evaluations=300, **files)


@pytest.mark.parametrize("file", ["checkpoint", "journal"])
def test_a_front_on_the_host_is_checked_along_its_whole_length(file):
    first = solve_front(**{file: "stored"})
    before = Path("stored").read_bytes()
    for begin, end in [(0, 100), (900, 1000), *((k, k + 200) for k in range(100, 800, 150))]:
        with pytest.raises(ValueError, match=r"another (solve|model).* was \d+, and is now"):
            solve_front((begin, end, 0.5), **{file: "stored"})
    assert Path("stored").read_bytes() == before
    calls = []
    assert_same_bits(solve_front(calls=calls, **{file: "stored"}).fun, first.fun)
    assert len(calls) <= 0.05 * first.nfev


@pytest.mark.parametrize("file", ["checkpoint", "journal"])
def test_a_noisy_front_resumes_unless_it_has_changed(file):
    rng = np.random.default_rng(0)
    options = {"noise": lambda: rng.binomial(10, 0.2), file: "stored"}
    solve_front(**options)
    with pytest.raises(ValueError, match=r"another (solve|model)"):
        solve_front((900, 1000, 50.0), **options)
    assert solve_front(**options).mask.any()


def test_a_rare_count_is_noise_wherever_along_a_front_it_shows():
    rng = np.random.default_rng(0)

    def count():
        return np.array([float(rng.poisson(0.15))])

    def refused():
        return first_change([Recheck(count(), count, 1e-6, np.zeros(1)) for _ in range(32)], [])

    assert sum(refused() is not None for _ in range(100)) <= 5


def test_a_host_model_whose_code_is_edited_but_not_its_values_resumes():
    def solve(objective):
        return jade.minimize(
            jade.Problem(objective, BOWL.space).on_host(), 0, solver=jade.DE(), **SAVED
        )

    assert_same_bits(solve(lambda x, a: x @ x), solve(lambda x, a: float(np.dot(x, x))))


@pytest.mark.parametrize("how", ["checkpoint", "save"])
@pytest.mark.parametrize("exists", [False, True])
def test_a_link_and_a_private_file_are_written_through(how, exists):
    def write():
        result = jade.minimize(BOWL, 0, **SAVED | ({} if how == "checkpoint" else unsaved))
        if how == "save":
            jade.save("run.jade", result)
        return result

    unsaved = {"checkpoint": None}
    Path("store").mkdir()
    target = Path("store/kept.jade")
    if exists:
        jade.minimize(BOWL, 0, **SAVED | {"checkpoint": target}, time_limit=0)
        target.chmod(0o600)
    Path("run.jade").symlink_to(target)
    assert write().nfev == jade.load(target).nfev
    assert Path("run.jade").is_symlink() and os.listdir("store") == ["kept.jade"]
    assert not exists or stat.S_IMODE(target.stat().st_mode) == 0o600
