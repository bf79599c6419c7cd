"""cec2020.npz holds what the organisers' code gives at three points of each problem."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import PATIENCE

import jade

OFFICIAL = dict(np.load(Path(__file__).parents[1] / "data" / "cec2020.npz"))


@pytest.mark.parametrize("name", [f"rc{number:02}" for number in range(1, 58)])
def test_against_the_official_code(name):
    problem = jade.problems.get(name)
    x, *expected = (OFFICIAL[f"{name.upper()}_{part}"] for part in "xfgh")
    found = jax.jit(jax.vmap(problem.evaluate))(x)
    # The gripper's first linkage cannot be assembled, and has no official value to agree with.
    points = slice(1, None) if name == "rc24" else slice(None)
    for ours, theirs in zip(found, expected, strict=True):
        ours = np.empty((3, 0)) if ours is None else ours
        assert ours.shape == theirs.shape
        np.testing.assert_allclose(ours[points], theirs[points], rtol=1e-9, atol=1e-8)
    lower, upper, step = problem.space.grid()
    assert ((lower <= x) & (x <= upper)).all() and not (x * step % 1).any()
    assert problem.equality_tolerance == 1e-4


@pytest.mark.parametrize("name", ["rc24", "rc44"])
def test_branches_not_taken_leave_the_slopes_finite(name):
    problem = jade.problems.get(name)
    x = np.random.default_rng(0).uniform(*problem.space.grid()[:2], (40, problem.dimension))
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: sum(v.sum() for v in problem.evaluate(x)[:2]))))
    assert np.isfinite(slopes(x)).all()


def test_values_that_do_not_exist_are_large():
    gripper, gear_box = jade.problems.get("rc24"), jade.problems.get("rc26")
    fun, g, _ = jax.jit(gripper.evaluate)(np.array([10.0, 10, 100, 0, 10, 300, 1]))
    assert fun == 1e4 and (g[:4] == 1e4).all()
    _, g, _ = jax.jit(gear_box.evaluate)(np.array([20.0] * 8 + [1] * 14))
    assert (g[:8] == 1e6).all() and np.isfinite(g).all()


@pytest.mark.parametrize(
    ("name", "x"), [("rc08", [0.5, 1]), ("rc32", [78, 33, 29.995256025682, 45, 36.775812905788])]
)
def test_targets_belong_to_their_problems(name, x):
    problem = jade.problems.get(name)
    assert problem.objective(np.array(x, float)) == pytest.approx(problem.best_value, rel=1e-7)


def test_families_are_imported_on_demand():
    code = (
        "import sys, jade; loaded = lambda: [m.split('.')[-1] for m in sys.modules if "
        "'cec2020.' in m]; jade.problems.get('spring'); print(*loaded(), end='|'); "
        "jade.problems.get('rc08'); print(*sorted(loaded()), end='')"
    )
    root = Path(jade.__file__).parents[1]
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, capture_output=True, text=True, cwd=root, timeout=PATIENCE)
    assert done.stdout == "|entries synthesis", done.stderr
