"""Local solves on every driver: counted, stopped and saved like any other step."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOWL, ask_and_tell, assert_same_bits

import jade

BEAM = jade.problems.get("welded_beam")
beam_values = jax.jit(jax.vmap(BEAM.evaluate))


@pytest.mark.parametrize("compiled", [(), ("ask",), ("ask", "tell")])
def test_ask_and_tell_alone_solve_the_welded_beam(compiled):
    problem, solver = jade.Problem.external(BEAM.space), jade.ADE()
    ask, tell = (
        jax.jit(getattr(solver, name)) if name in compiled else getattr(solver, name)
        for name in ("ask", "tell")
    )
    sizes = []

    def evaluate(points):
        sizes.append(len(points))
        return beam_values(points)

    # A compiled `ask` fills each request up to a generation, so a local step costs far more.
    budget = 30_000 if "ask" in compiled else 1500
    # A compiled `tell` is compiled again for each size of request, and a target leaves it few.
    target = BEAM.best_value * (1 + 1e-5) if compiled else None
    first = evaluate(solver.sample(problem, 0))
    state = solver.init(problem, 0, max_evaluations=budget, target=target, values=first)
    result = solver.result(problem, ask_and_tell(ask, tell, problem, state, evaluate, budget))
    assert result.nfev == sum(sizes) <= budget
    assert result.feasible and result.fun == pytest.approx(BEAM.best_value, rel=1e-5)


def counted(calls):
    """The bowl behind a callback, so that each evaluation is a real call."""

    def objective(x):
        calls.append(x)
        return np.sum(np.square(x))

    def traced(x, a):
        return jax.pure_callback(objective, x[0], x, vmap_method="sequential")

    return jade.Problem(traced, BOWL.space, BOWL.inequality)


def test_a_callback_gets_exactly_the_calls_that_are_counted():
    calls = []
    problem = counted(calls)
    result = jade.minimize(problem, 0, args=(2.0,), runs=3, max_evaluations=300, checkpoint="run")
    assert len(calls) == result.nfev.sum() <= 900

    def solve(key, target):
        return jade.minimize(problem, key, args=(2.0,), max_evaluations=300, target=target)

    calls.clear()
    result = jax.block_until_ready(jax.vmap(solve)(jnp.arange(3), jnp.array([9.0, 2.001, 0.0])))
    assert len(calls) == result.nfev.sum() and len(set(result.nfev.tolist())) == 3


def test_no_call_is_repeated_when_slices_end_during_compilation(monkeypatch):
    monkeypatch.setattr("jade.runtime.supervisor.SLICE", 1e-3)
    calls = []
    solver = jade.ADE(population_size=11)  # a shape for which nothing is compiled yet
    result = jade.minimize(counted(calls), 0, args=(2.0,), solver=solver, max_evaluations=100)
    assert len(calls) == result.nfev


@pytest.mark.parametrize("dimension", [5, 700])
def test_a_derivative_is_charged_as_differences_would_be(dimension):
    seen = {"values": 0, "slopes": 0}

    def note(kind, x):
        jax.debug.callback(lambda _: seen.update({kind: seen[kind] + 1}), x)
        return jnp.sum((x - 0.3) ** 4)

    objective = jax.custom_vjp(lambda x: note("values", x))
    objective.defvjp(lambda x: (note("slopes", x), x), lambda x, bar: (bar * 4 * (x - 0.3) ** 3,))
    problem = jade.Problem(objective, jade.Real(np.zeros(dimension), 1))
    solver = jade.ADE(population_size=8)
    result = jade.minimize(problem, 0, solver=solver, max_evaluations=40 * dimension)
    assert seen["slopes"] > 3 and result.nfev == seen["values"] + dimension * seen["slopes"]


@pytest.mark.parametrize("on_host", [False, True])
@pytest.mark.quick
def test_a_solve_stops_and_resumes_within_a_local_solve(on_host, short_slices):
    problem = jade.Problem(BEAM.objective, BEAM.space, BEAM.inequality)
    options = {
        "problem": problem.on_host() if on_host else problem,
        "key": 0,
        "max_evaluations": 400,
        "devices": jax.devices()[:1],
    }

    def stop(result):
        if result.nfev > 75:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jade.minimize(**options, checkpoint="run.jade", progress=stop)
    assert 75 < jade.load("run.jade").nfev < 90 and np.load("run.jade")["states/turn"] > 0
    assert_same_bits(jade.minimize(**options, checkpoint="run.jade"), jade.minimize(**options))


def test_a_time_limit_acts_between_any_two_calls(monkeypatch):
    """The clock is the count of points, since a resumed solve may check its model at an old one."""
    calls = []
    monkeypatch.setattr(time, "monotonic", lambda: float(len(set(map(bytes, calls)))))
    problem = jade.Problem(lambda x: calls.append(x) or x @ x, jade.Real([-1] * 4, 2)).on_host()
    options = {"max_evaluations": 200, "checkpoint": "run.jade"}
    for total in (5, 10, 70, 71, 73):
        result = jade.minimize(problem, 0, time_limit=total - time.monotonic(), **options)
        assert result.nfev == total and result.status == jade.Status.UNFINISHED
        assert result.fun == min(x @ x for x in calls)
