"""The best point so far against evaluations, for the runs of one solve."""

from typing import Any

import jax
import numpy as np

from jade.reports.plots import Curve, Panel

EARLY = 0.1  # the share of a curve's distinct values, the highest, that may lie above the plot
DECADES = 100  # the factor by which a curve must fall, after those, for a logarithmic axis
MARGIN = 0.05  # of the axis, below the lowest value

Result = Any  # `jade.Result`, which imports this module


def panels(title: str, result: Result) -> list[Panel]:
    """The objective, if any run is feasible; and the violation, if the median run had any."""
    if not np.ndim(result.fun):
        result = jax.tree.map(lambda leaf: np.asarray(leaf)[None], result)._replace(has_runs=True)
    history = result.history
    best = result.best
    label = "best so far" if len(result.fun) == 1 else "median run, and 10th to 90th percentile"
    objective = spread_line(label, result, np.where(history.violation == 0, history.fun, np.inf))
    violation = spread_line(label, result, np.asarray(history.violation))
    made = []
    if best.feasible and np.isfinite(best.fun):
        answer = Curve(f"the answer, {best.fun:.7g}", [best.nfev], [best.fun], style="o")
        made.append(_panel(title, "best feasible objective", [objective, answer]))
    if not made or np.any(violation.y > 0):
        made.append(_panel(title, "least violation", [violation]))
    return made


def spread_line(label: str, result: Result, values: np.ndarray) -> Curve:
    quantiles = np.quantile(values, [0.1, 0.5, 0.9], axis=0, method="nearest")
    low, middle, high = np.where(np.isfinite(quantiles), quantiles, np.nan)
    return Curve(label, np.median(result.history.nfev, axis=0), middle, (low, high))


def _panel(title: str, quantity: str, lines: list[Curve]) -> Panel:
    """The vertical axis is chosen so that a few early values cannot flatten all the rest."""
    panel = Panel(title, "evaluations", quantity, lines, xscale="log", yscale="linear")
    assert lines[0].band is not None
    median = _finite(lines[0].y)
    upper_band = _finite(lines[0].band[1])
    if not len(median):
        return panel
    lowest = min(min(_finite(line.y)) for line in lines)
    usual = np.quantile(np.unique(median), 1 - EARLY, method="lower")
    usual = max([usual, *upper_band[-1:]])  # runs that end badly are no early outliers
    if 0 < DECADES * lowest < usual:
        panel.yscale = "log"
        return panel
    span = max(2 * (usual - lowest), abs(lowest))
    if span > 0 and max([*median, *upper_band]) > lowest + span:
        panel.ylimits = (lowest - MARGIN * span, lowest + span)
        if median[0] > lowest + span:
            panel.ylabel = f"{quantity} (at first {median[0]:.4g})"
    return panel


def _finite(values: Any) -> np.ndarray:
    values = np.asarray(values, float)
    return values[np.isfinite(values)]
