"""The example of docs/maintaining.md goes into the default solver by one line."""

import re
import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from helpers import ROOT, solve_with

import jade
from jade.local.portfolio import methods


def test_a_method_is_one_file_and_one_line(monkeypatch):
    page = (ROOT / "docs/maintaining.md").read_text()
    Path("compass.py").write_text(re.findall(r"^```python\n(.*?)^```", page, re.S | re.M)[0])
    compass = runpy.run_path("compass.py")["CompassSearch"]
    problem = jade.Problem(lambda x: jnp.sum((x - 0.3) ** 2), jade.Real([0, 0], 1))
    alone, _ = solve_with(compass(), problem, np.array([0.9, 0.1]))
    np.testing.assert_allclose(alone.x, 0.3, atol=1e-7)

    monkeypatch.setattr(methods, "METHODS", [*methods.METHODS, compass])
    solver = jade.ADE()
    state = solver.init(problem, 0, max_evaluations=5000)
    moved = [False, False]
    while state.running and not all(moved):
        state = solver.tell(problem, state, jnp.sum((solver.ask(problem, state) - 0.3) ** 2, 1))
        moved[int(state.agenda.work.solve.chosen)] |= bool(state.turn > 0)
    assert all(moved), "SQP and the new method take turns"
