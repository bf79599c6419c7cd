"""One solver on one family, in a process of its own. Times are those of the processor.

A peer is tried with several settings on a few cases. It then counts with the quickest of those
that get the most right.
"""

import itertools
import json
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmark.families import FAMILIES, Family
from benchmark.task import timed

PILOT = 25  # cases, on which a peer's settings are chosen
SECONDS = 2.0  # for which a solver is timed. A slower peer does only some of the cases
MOST_CALLS = 10

Solve = Callable[[], Any]  # compiled for some cases, it returns their answers (cases, D)


def with_jade(family: Family, cases: np.ndarray) -> Solve:
    import jax

    import jade

    jax.config.update("jax_enable_x64", True)
    problem = family.problem()
    solve = jax.vmap(lambda case: jade.minimize(problem, 0, args=(case,)).x)
    compiled = jax.jit(solve).lower(cases).compile()
    return lambda: np.asarray(compiled(cases))


def with_slsqp(family: Family, cases: np.ndarray, ftol: float) -> Solve:
    return lambda: [family.slsqp(case, family.start, ftol) for case in cases.tolist()]


def with_casadi(family: Family, cases: np.ndarray, method: str, **options: Any) -> Solve:
    """In the unit box and on scaled functions, with exact derivatives, all cases in one `map`."""
    import casadi

    unit = casadi.SX.sym("unit", len(family.lower))
    case = casadi.SX.sym("case")
    x = casadi.vertsplit(casadi.DM(family.lower) + unit * casadi.DM(family.upper - family.lower))
    size, sizes = family.sizes
    inequalities = [g / s for g, s in zip(family.inequality(x, case, casadi), sizes, strict=True)]
    equalities = family.equality(x, case, casadi)
    programme = {
        "x": unit,
        "p": case,
        "f": family.objective(x, case, casadi) / size,
        "g": casadi.vertcat(*inequalities, *equalities),
    }
    quiet = {"print_time": False, "error_on_fail": False, "show_eval_warnings": False}
    lean = {"calc_lam_p": False}
    solver = casadi.nlpsol("solver", method, programme, quiet | lean | options).map(len(cases))
    least = [-np.inf] * len(inequalities) + [0] * len(equalities)

    def solve() -> np.ndarray:
        found = solver(x0=family.start, p=cases[None], lbx=0, ubx=1, lbg=least, ubg=0)
        return family.from_unit(found["x"].full().T)

    return solve


def _sqpmethod(qpsol: str, memory: int, tolerance: float) -> dict[str, Any]:
    silent = {"print_header": False, "print_iter": False, "print_info": False}
    return {
        "method": "sqpmethod",
        "hessian_approximation": "limited-memory",  # BFGS, begun afresh every `memory` iterations
        "lbfgs_memory": memory,
        "qpsol": qpsol,
        "qpsol_options": {"error_on_fail": False} | (silent if qpsol == "qrqp" else {}),
        "tol_pr": tolerance,
        "tol_du": tolerance,
        "max_iter": 200,
        "print_header": False,
        "print_iteration": False,
        "print_status": False,
    }


def _ipopt(barrier: str, tolerance: float) -> dict[str, Any]:
    options = {"tol": tolerance, "mu_strategy": barrier, "print_level": 0, "sb": "yes"}
    return {"method": "ipopt", "ipopt": options}


# Each solver, and the settings among which it may choose.
SOLVERS: dict[str, tuple[Callable[..., Solve], list[dict[str, Any]]]] = {
    "Jade": (with_jade, [{}]),
    "SLSQP": (with_slsqp, [{"ftol": ftol} for ftol in (1e-7, 1e-8, 1e-10, 1e-12)]),
    "sqpmethod": (
        with_casadi,
        [_sqpmethod(*s) for s in itertools.product(("qrqp", "daqp"), (10, 200), (1e-6, 1e-8))],
    ),
    "IPOPT": (
        with_casadi,
        [_ipopt(*s) for s in itertools.product(("monotone", "adaptive"), (1e-7, 1e-9))],
    ),
}


def measure(name: str, solver: str) -> dict[str, Any]:
    family = FAMILIES[name]
    build, choices = SOLVERS[solver]
    settings = choices[0]
    chosen = np.arange(len(family.cases))
    if len(choices) > 1:
        settings, seconds_each = _best_settings(family, build, choices)
        chosen = _spread(family, max(PILOT, int(3 * SECONDS / seconds_each)))
    solve, _, compiling = timed(partial(build, family, family.cases[chosen], **settings))
    calls = [timed(solve)]
    while len(calls) < MOST_CALLS and sum(used for *_, used in calls) < SECONDS:
        calls.append(timed(solve))
    answers, _, seconds = min(calls, key=lambda call: call[2])
    return {
        "settings": settings,
        "chosen": chosen.tolist(),
        "answers": np.asarray(answers).tolist(),
        "solves_a_second": len(chosen) / seconds,
        "compile_seconds": compiling,
    }


def _best_settings(
    family: Family, build: Callable[..., Solve], choices: list[dict[str, Any]]
) -> tuple[dict[str, Any], float]:
    """The settings, and the seconds that a case takes with them."""
    cases = family.cases[_spread(family, PILOT)]
    leasts = [family.least(case) for case in cases]
    trials = []
    for settings in choices:
        answers, _, seconds = timed(build(family, cases, **settings))
        right = sum(map(family.is_right, answers, cases, leasts))
        trials.append((right, seconds, settings))
    _, seconds, settings = max(trials, key=lambda trial: (trial[0], -trial[1]))
    return settings, seconds / len(cases)


def _spread(family: Family, most: int) -> np.ndarray:
    """The indices of at most so many cases, evenly spaced."""
    count = len(family.cases)
    return np.linspace(0, count - 1, min(most, count)).round().astype(int)


if __name__ == "__main__":
    import scipy.optimize  # noqa: F401  # so that no solve is charged for it

    warnings.simplefilter("ignore")
    print("\n" + json.dumps(measure(*json.loads(sys.argv[1]))))
