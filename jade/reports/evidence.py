"""What is known of a run's answer, in sentences. Each function takes one run, on the host."""

from typing import Any

import numpy as np

Result = Any  # `jade.Result`, which imports this module


def of_a_finished_run(run: Result) -> list[str]:
    nfev, fun, violation = run.history
    as_good = (violation == 0) & _same(fun, run.fun, run)
    total = int(run.nfev)
    found = int(nfev[np.argmax(as_good)]) if as_good.any() else total
    when = f"It last improved by evaluation {found:,} of {total:,}."
    if run.converged:
        return ["Converged: x is a local optimum.", when]
    if len(nfev) == 1:
        return ["Unconfirmed: x is not known to be a local optimum."]
    if 2 * found > total and not (run.evidence and run.evidence.sufficient):
        return ["Doubtful: x is not known to be a local optimum.", when, "Raise max_evaluations."]
    return ["Settled, but x is not known to be a local optimum.", when]


def of_the_searches(run: Result) -> list[str]:
    """Why a finished run has ended, and on what evidence."""
    if run.evidence is None:
        return []
    if run.evidence.exhausted:
        return ["Every point of the space was evaluated, so none is better."]
    hits = int(run.evidence.hits)
    searches = hits + int(run.evidence.misses)
    count = f"{hits:,} of {searches:,} searches ended at this value"
    if not run.evidence.sufficient:
        return [f"It did not stop early; {count}."] if searches else []
    reason = count if hits == searches else f"{count}, and the rest found nothing better"
    return [
        f"It stopped early, since {reason}.",
        "A larger max_evaluations asks for more evidence.",
    ]


def of_other_runs(run: Result, runs: Result | None) -> list[str]:
    if not run.feasible or not np.isfinite(run.fun):
        return []
    if runs is None or len(runs.fun) < 2:
        return ["To see whether other starts agree, ask for several runs."] * int(run.status == 0)
    agree = agreeing(run, runs)
    better = runs.feasible & ~agree & (runs.fun < run.fun)
    if better.any():
        return [f"{better.sum()} of {len(agree)} runs found a better point."]
    if agree.sum() == 1:
        return [f"Only 1 of {len(agree)} runs got here, so a better point may exist."]
    return [f"{agree.sum()} of {len(agree)} runs agree."]


def agreeing(run: Result, runs: Result) -> np.ndarray:
    """Which of the runs are feasible, with the objective of this one."""
    return runs.feasible & _same(runs.fun, run.fun, run)


def of_precision(run: Result) -> list[str]:
    largest = np.finfo(run.fun.dtype).max
    if run.fun.dtype == np.float32 and (np.isinf(run.fun) or largest <= run.violation < np.inf):
        return ["In float32, numbers above 3e38 overflow: enable float64, or narrow the bounds."]
    if 0 < run.violation < 1e4 * np.finfo(run.fun.dtype).eps:
        return ["It misses by rounding alone; a constraint that must be 0 is best an `equality`."]
    return []


def of_failures(run: Result) -> list[str]:
    return [f"{int(run.failed):,} of {int(run.nfev):,} evaluations failed."] if run.failed else []


def _same(values: np.ndarray, fun: np.ndarray, run: Result) -> np.ndarray:
    """To six digits, or four in float32. Near 0, the run's first value sets the scale."""
    digits = 1e-6 if fun.dtype == np.float64 else 1e-4
    first = abs(run.history.fun[0])
    with np.errstate(invalid="ignore", over="ignore"):
        return abs(values - fun) <= digits * (abs(fun) + digits * (first if first < np.inf else 0))
