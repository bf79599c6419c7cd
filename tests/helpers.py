import os
import shutil
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jade
from jade.local.one_solve import OneSolve

ROOT = Path(__file__).parent.parent
PATIENCE = 240  # seconds after which a wait has failed, even on a busy machine
SOLVERS = {"default": jade.ADE(), "paper": jade.ADE.paper(), "de": jade.DE()}

# Shared by many tests, which then share its compilations. Its optimum is a²/2, at (a/2, a/2).
BOWL = jade.Problem(lambda x, a: jnp.sum(x**2), jade.Real([0, 0], [4, 4]), lambda x, a: a - x.sum())


@cache
def _solver_of(method):
    @dataclass(frozen=True, kw_only=True)
    class Alone(jade.Local):
        def schedule(self, model):
            return OneSolve(method)

    return Alone()


def solve_with(method, problem, x0, args=(), key=0, max_evaluations=20_000, target=None):
    """One solve by one local method. Return the result, and the method's own outcome.

    It compiles once for each method and problem, whatever the other arguments.
    """
    solver = _solver_of(method)
    state = solver.init(
        problem, key, args=args, x0=x0, max_evaluations=max_evaluations, target=target
    )
    state = solver.step(problem, state, args=args)
    assert not state.running
    return jax.device_get((solver.result(problem, state), method.outcome(state.agenda.work)))


def assert_same_bits(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def ask_and_tell(ask, tell, problem, state, evaluate, most_rounds):
    """Drive a solver to its end, and fail if that does not come."""
    for _ in range(most_rounds):
        if not state.running:
            return state
        state = tell(problem, state, *evaluate(ask(problem, state)))
    raise AssertionError(f"the solver still runs after {most_rounds} rounds")


def noting_the_caller(function, x):
    """Call the function, and add the process and thread to the file "callers". It pickles."""
    with open("callers", "a") as file:
        print(os.getpid(), threading.get_ident(), file=file)
    return function(x)


@contextmanager
def compilations():
    """Yield a list that gains an entry for each program compiled."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def start_python(*arguments, **environment):
    paths = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": paths, "JAX_ENABLE_X64": "1"} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def wait_until(condition, process=None):
    """Poll until the condition holds. Fail if that takes too long, or if the process ends first."""
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if process is not None and process.poll() is not None:
            raise AssertionError(f"the process ended too soon:\n{finish(process).stderr}")
        assert time.monotonic() < deadline, "the wait was in vain"
        time.sleep(0.01)


@contextmanager
def killed_at_the_end(process):
    """For a process that would go on for ever if its test failed."""
    try:
        yield process
    finally:
        process.kill()


def finish(process, seconds=PATIENCE):
    try:
        out, err = process.communicate(timeout=seconds)
    finally:
        process.kill()
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def run_jade(*arguments, **environment):
    return finish(start_python("-m", "jade", *arguments, **environment))


def stored_result(name, copy):
    """Open a copy of a release's file, and see that no array of its result is lost."""
    shutil.copy(ROOT / "tests/data" / name, copy)
    result, arrays = jade.load(copy), np.load(copy)
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(result)]
    names = [name for name in arrays if name.startswith("result")]
    assert names
    for array in map(arrays.get, names):
        assert any(a.dtype == array.dtype and a.tobytes() == array.tobytes() for a in leaves)
    return result
