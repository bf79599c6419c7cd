"""The plots of a bench: error and success against evaluations."""

import textwrap

import numpy as np
from jax.typing import ArrayLike

from jade.reports.plots import Curve, Painter, Panel
from jade.reports.text import printable
from jade.result import Result
from jade.studies import assessment
from jade.studies.protocols import SuiteProtocol
from jade.studies.suites import Contest

Results = dict[str, dict[str, Result]]  # by solver, and then by problem

POINTS = 300  # of a curve
MOST_PANELS = 30  # in one picture
TITLE_WIDTH = 36  # characters that fit above a panel
MARGIN = 1.2  # the factor by which the axis of evaluations passes the curves
FLOOR = 1e-12  # the least error that is drawn, relative to the optimum


def paint(
    painter: Painter, suite: str, contests: list[Contest], results: Results, protocol: SuiteProtocol
) -> None:
    _add_pages(painter, "convergence", [convergence(contest, results) for contest in contests])
    if known := [contest for contest in contests if contest.target is not None]:
        costs = {
            label: np.stack([assessment.costs(found[c.name], c, protocol) for c in known])
            for label, found in results.items()
        }
        _add_pages(painter, "success", [_success(c, row, costs) for row, c in enumerate(known)])
        painter.add("solved", _solved(suite, known, costs))


def convergence(contest: Contest, results: Results) -> Panel:
    """Of the median run: its error, or its objective if the optimum is not known.

    If that run is feasible for no solver, the panel shows its violation.
    """
    own = {label: found[contest.name] for label, found in results.items()}
    optimum = _optimum(contest, list(own.values()))
    lines = [_median_line(label, r, _progress(r, optimum)) for label, r in own.items()]
    ylabel = "objective" if optimum is None else f"objective above {optimum:.7g}"
    if not any(np.isfinite(line.y).any() for line in lines):
        lines = [_median_line(label, r, r.history.violation) for label, r in own.items()]
        ylabel = "largest violation"
    yscale = "linear" if any((line.y <= 0).any() for line in lines) else "log"
    span = (min(line.x[0] for line in lines) / MARGIN, max(line.x[-1] for line in lines) * MARGIN)
    return Panel(_title(contest.name), "evaluations", ylabel, lines, "log", yscale, xlimits=span)


def _optimum(contest: Contest, results: list[Result]) -> float | None:
    """The best known value, unless a run has beaten it by more than the tolerance."""
    if contest.best_value is None or contest.target is None:
        return None
    lowest = contest.best_value - (contest.target - contest.best_value)
    beaten = any(np.any(result.feasible & (result.fun < lowest)) for result in results)
    return None if beaten else contest.best_value


def _progress(result: Result, optimum: float | None) -> np.ndarray:
    """At each entry of the history. It is infinite while a run is infeasible."""
    values = np.asarray(result.history.fun)
    if optimum is not None:
        values = np.maximum(values - optimum, FLOOR * (abs(optimum) or 1))
    return np.where(result.history.violation == 0, values, np.inf)


def _median_line(label: str, result: Result, values: ArrayLike) -> Curve:
    """The band is the 10th to 90th percentile. Runs are compared after equal evaluations."""
    counts = np.asarray(result.history.nfev)
    grid = np.rint(np.geomspace(max(counts[:, 0].max(), 1), max(counts.max(), 1), POINTS))
    rows = np.array([np.searchsorted(run, grid, side="right") - 1 for run in counts])
    so_far = np.take_along_axis(np.asarray(values), rows, axis=1)
    quantiles = np.quantile(so_far, [0.1, 0.5, 0.9], axis=0, method="inverted_cdf")
    low, middle, high = np.where(np.isfinite(quantiles), quantiles, np.nan)
    return Curve(printable(label), grid, middle, (low, high))


def _success(contest: Contest, row: int, costs: dict[str, np.ndarray]) -> Panel:
    grid = _grid(contest.budget)
    lines = [
        Curve(printable(label), grid, 100 * _reached(table[row], grid) / table.shape[1])
        for label, table in costs.items()
    ]
    title = _title(contest.name)
    return Panel(title, "evaluations", "successes, %", lines, "log", "linear", ylimits=(-4, 104))


def _solved(suite: str, contests: list[Contest], costs: dict[str, np.ndarray]) -> Panel:
    grid = _grid(max(contest.budget for contest in contests))
    lines = [
        Curve(printable(label), grid, _reached(table, grid) / table.shape[1])
        for label, table in costs.items()
    ]
    if records := [c.record for c in contests if c.record and "fastest" in c.record]:
        holders = {"winner": "2006 winner", "fastest": "fastest 2006 entrant per problem"}
        for key, label in holders.items():
            means = np.array([record[key] for record in records])
            lines.append(Curve(f"{label} (means)", grid, _reached(means, grid), style="--"))
    ylabel = f"problems solved, of {len(contests)} (mean over runs)"
    return Panel(_title(suite), "evaluations", ylabel, lines, "log", "linear")


def _grid(budget: int) -> np.ndarray:
    return np.geomspace(min(10, budget), budget, POINTS)


def _reached(costs: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """How many of the costs are within each number of evaluations."""
    return np.searchsorted(np.sort(costs, axis=None), grid, side="right")


def _title(name: str) -> str:
    return textwrap.fill(printable(name), TITLE_WIDTH, max_lines=3, placeholder="...")


def _add_pages(painter: Painter, name: str, panels: list[Panel]) -> None:
    for page, start in enumerate(range(0, len(panels), MOST_PANELS), 1):
        painter.add(name if page == 1 else f"{name}-{page}", *panels[start : start + MOST_PANELS])
