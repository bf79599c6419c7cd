"""The solvers of the manual's how-to page, and what a solver's author is told."""

import json
import re
import shlex
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from helpers import BOWL, ROOT, assert_same_bits, run_jade

import jade

PAGE = (ROOT / "docs/own-solver.md").read_text()
CLASSES = "\n".join(re.findall(r"^```python\n(.*?)^```", PAGE, re.S | re.M)[:2])
OPTIONS = {"args": (2.0,), "max_evaluations": 4000}


@pytest.mark.parametrize("command", re.findall(r"^jade (.*)", PAGE, re.M), ids=lambda c: c[:5])
def test_the_pages_commands(command):
    Path("mine.py").write_text(CLASSES)
    done = run_jade(*shlex.split(command), "--runs", 2, "--out", "out")
    assert done.returncode == 0, done.stderr
    assert "mine.py:" in Path("out/results.json").read_text() and list(Path("out").glob("*.png"))


def test_an_edited_solver_or_problem_is_measured_again():
    source = (
        CLASSES
        + "\ndef bowl(d): return jade.Problem(lambda x, a: a + x @ x, jade.Real([0] * d, 1))"
    )
    command = ["scale", "mine.py:bowl", "--solver", "mine.py:Swarm", "--dimensions", 2, "--arg", 3]
    errors = []
    for text in (source, source.replace("a + x", "2 * a + x")):
        Path("mine.py").write_text(text)
        done = run_jade(*command, "--best-values", 3, "--runs", 1, "--json")
        errors.append(json.loads(done.stdout)["cells"][0]["median_error"])
    assert errors == pytest.approx([0, 1], abs=1e-6)


def test_a_solver_gets_checkpoints_the_host_and_sweeps():
    names = {"__name__": __name__}
    exec(CLASSES, names)
    swarm = names["Swarm"]()
    whole = jade.minimize(BOWL, 0, solver=swarm, runs=3, **OPTIONS)
    for limit in (0, None):
        resumed = jade.minimize(
            BOWL, 0, solver=swarm, runs=3, checkpoint="run", time_limit=limit, **OPTIONS
        )
    assert_same_bits(resumed, whole)
    on_host = jade.minimize(BOWL.on_host(), 0, solver=swarm, args=(2.0,), max_evaluations=1000)
    assert on_host.fun == pytest.approx(2, abs=0.05)

    def solve(inertia):
        return jade.minimize(BOWL, 0, solver=swarm.replace(inertia=inertia), **OPTIONS).fun

    calm, wild = jax.vmap(solve)(jnp.array([0.7, 3.0]))
    assert 2 <= calm < wild


def test_a_checkpoint_holds_settings_that_are_functions_or_tables():
    @dataclass(frozen=True, kw_only=True)
    class Mixing(jade.Solver):
        mix: Callable
        weights: dict

        def propose(self, run, population, key):
            return self.mix(population.members, self.weights["best"][0] * population.best)

    def solve(mix):
        solver = Mixing(mix=mix, weights={"best": jnp.ones(2)})
        options = {"args": (2.0,), "max_evaluations": 100, "checkpoint": "run"}
        return jade.minimize(BOWL, 0, solver=solver, **options)

    assert_same_bits(solve(jnp.minimum), solve(jnp.minimum))
    with pytest.raises(ValueError, match="differs in the solver's methods"):
        solve(jnp.maximum)


@dataclass(frozen=True, kw_only=True)
class Faulty(jade.Solver):
    fault: str

    def prepare(self, run, first):
        return first.replace(memory=0)

    def propose(self, run, population, key):
        return population.members.T if self.fault == "shape" else population.members * jnp.nan

    def select(self, run, population, trials, key):
        memories = {"kind": 0.5, "form": (0, 0), "nan": 1}
        return population.replace(memory=memories[self.fault]) if self.fault in memories else None

    def converged(self, run, population):
        return run.generation == 3


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("shape", r"Faulty.propose must return points of shape \(2, 50\)"),
        ("kind", r"Faulty.select changed population.memory from int64\[\] to float64"),
        ("form", "Faulty.select must keep the form"),
        ("none", "Faulty.select must return a Population"),
    ],
)
def test_a_slip_is_named(fault, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jade.minimize(BOWL, 0, solver=Faulty(fault=fault), **OPTIONS)


def test_the_model_sees_only_points_of_the_box_and_a_solver_may_stop():
    seen = []
    problem = jade.Problem(lambda x: seen.append(x) or 0.0, BOWL.space).on_host()
    result = jade.minimize(problem, 0, solver=Faulty(fault="nan"))
    assert result.status == jade.Status.FINISHED and 50 < result.nfev <= 200
    assert all(((x >= 0) & (x <= 4)).all() for x in seen)
