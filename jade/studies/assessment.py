"""How one solver's runs on one problem went, and how they rank beside others."""

from typing import Any

import jax
import numpy as np

from jade.core.constraints import tolerance_of
from jade.reports.text import at, variables
from jade.result import Result, Status
from jade.studies import runs
from jade.studies.protocols import PROTOCOLS, Findings, SuiteProtocol
from jade.studies.suites import Contest

RANKED_DIGITS = 10  # values that agree in as many digits differ only by rounding


def costs(result: Result, contest: Contest, protocol: SuiteProtocol) -> np.ndarray:
    """Each run's evaluations to success, and infinity for a failure."""
    if contest.target is None:
        return np.full(len(result.fun), np.inf)
    if protocol.stops_at_target:
        return np.where(_stopped_at_target(result), result.nfev, np.inf)
    # A run that goes on is charged up to the first entry of its history that is on target.
    history = result.history
    there = (history.violation == 0) & (history.fun <= contest.target)
    first = np.where(there, history.nfev, np.asarray(result.nfev)[:, None]).min(axis=1)
    return np.where(result.feasible & (result.fun <= contest.target), first, np.inf)


def findings(suite: str, contest: Contest, result: Result, protocol: SuiteProtocol) -> Findings:
    """For results.json. With no best value, nothing is said of success."""
    spent = costs(result, contest, protocol)
    success = np.isfinite(spent)
    summary = runs.summary(result)
    known = contest.best_value is not None
    has_error = known and summary["median"] is not None
    records = runs.run_records(result, [name for name, _ in variables(at(result, (0,)))])
    if suite == "cec2017":
        for record, violation in zip(records, mean_violations(result, contest), strict=True):
            record["mean_violation"] = float(violation)
    return {
        "best_value": contest.best_value,
        **{name: summary[name] for name in ("best", "median", "mean", "worst", "std")},
        "feasible": summary["feasible"],
        "feasible_rate": summary["feasible"] / len(records),
        "successes": int(success.sum()) if known else None,
        "success_rate": success.mean() if known else None,
        "evaluations_to_success": spent[success].mean() if success.any() else None,
        "median_error": summary["median"] - contest.best_value if has_error else None,
        "record": contest.record,
        "runs": records,
    }


def mean_violations(result: Result, contest: Contest) -> np.ndarray:
    """As CEC 2017 defines it: an equality that misses its tolerance counts with the whole |h|."""
    count = len(result.fun)

    def columns(tree: Any) -> np.ndarray:
        leaves = (np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(tree))
        return np.hstack([np.zeros((count, 0)), *leaves])

    g = np.maximum(columns(result.inequality), 0)
    h = abs(columns(result.equality))
    missed = np.where(h <= float(tolerance_of(contest.problem)), 0, h)
    return np.nan_to_num(np.hstack([g, missed]).mean(axis=1), nan=np.inf, posinf=np.inf)


def outcomes(suite: str, contest: Contest, result: Result) -> list[tuple[float, ...]]:
    """Runs that stopped at the target rank by evaluations, and the rest by the feasibility rule."""
    fun = np.nan_to_num(result.fun, nan=np.inf)
    violation = mean_violations(result, contest) if suite == "cec2017" else result.violation
    if suite == "cec2017" or suite not in PROTOCOLS:
        fun = _without_noise(fun, contest)
    rows = zip(_stopped_at_target(result), result.nfev, violation, fun, strict=True)
    return [(0, int(n)) if success else (1, float(v), float(f)) for success, n, v, f in rows]


def _without_noise(fun: np.ndarray, contest: Contest) -> np.ndarray:
    """Two solvers that polish the same optimum must tie, so the last digits do not count."""
    rounded = np.array([float(f"{value:.{RANKED_DIGITS}g}") for value in fun])
    if contest.best_value is None or contest.target is None:
        return rounded
    near = abs(fun - contest.best_value) <= contest.target - contest.best_value
    return np.where(near, contest.best_value, rounded)


def _stopped_at_target(result: Result) -> np.ndarray:
    return np.asarray(result.status) == Status.TARGET_REACHED
