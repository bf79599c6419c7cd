"""What a result says of itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOWL

import jade
from jade.studies import runs


def test_a_converged_answer_and_a_doubtful_one_are_told_apart():
    sure = jade.minimize(BOWL, 0, args=(2.0,), runs=10, max_evaluations=2000)
    assert sure.converged.all() and sure.best.message == sure.message[int(sure.fun.argmin())]
    assert sure.best.message.startswith("Converged") and "10 of 10 runs agree" in sure.best.message
    rough = jade.minimize(BOWL, 0, args=(2.0,), runs=10, max_evaluations=400, solver=jade.DE())
    assert not rough.converged.any() and "Only 1 of 10 runs got here" in rough.best.message
    nfev, fun, _ = rough.history
    halfway = np.where(nfev <= 200, fun, np.inf).min(axis=1)
    doubtful = np.array([message.startswith("Doubtful") for message in rough.message])
    improved_late = rough.fun < halfway - 1e-3
    assert improved_late.any() and doubtful[improved_late].all()
    assert not doubtful[rough.fun == halfway].any()
    assert "9 of 10 runs found a better point" in rough.message[int(rough.fun.argmax())]


def test_many_constraints_are_shown_tightest_first_and_cases_are_not_runs():
    def solve(a):
        problem = jade.Problem(jnp.sum, BOWL.space, lambda x: a - x[0] - np.arange(63.0)[::-1])
        return jade.minimize(problem, 0, solver=jade.DE(), max_evaluations=100)

    cases = jax.vmap(solve)(jnp.ones(200))
    assert "Result of 200 cases" in repr(cases)
    lines = repr(jax.tree.map(lambda leaf: leaf[0], cases)).splitlines()
    assert lines[lines.index("  inequalities (<= 0), the tightest first") + 1].split()[0] == "g[62]"


@pytest.mark.quick
def test_overflow_in_float32_is_named():
    with jax.enable_x64(False):
        problem = jade.Problem(lambda x: x @ x, jade.Real([-1e30] * 2, 1e30))
        result = jade.minimize(problem, 0, solver=jade.DE(), max_evaluations=100)
    assert "float32" in result.message and "overflow" in result.message


def test_variables_that_are_named_like_columns_keep_their_own():
    row = runs.flat({"fun": 0, "x": {"fun": 1, "x.fun": 2}})
    assert row == {"fun": 0, "x.x.fun": 1, "x.fun": 2}


@pytest.mark.parametrize(
    ("function", "args", "advice"),
    [
        (lambda b, h: b * h, (), r"x is one dict.*x\['b'\]"),
        (lambda x, load: load, (), "--arg"),
        (lambda x: 0.0, (1,), "Every function gets all of args"),
    ],
)
@pytest.mark.parametrize("on_host", [False, True])
def test_a_function_with_other_arguments_is_told_what_it_gets(function, args, advice, on_host):
    problem = jade.Problem(function, {"b": jade.Real(0, 1), "h": jade.Real(0, 1)})
    with pytest.raises(TypeError, match=advice):
        jade.minimize(problem.on_host() if on_host else problem, 0, args=args)
