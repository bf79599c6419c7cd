"""Rank tests between solvers, and power laws."""

from itertools import combinations
from statistics import median_low
from typing import Any

import numpy as np
from scipy import stats

SIGNIFICANCE = 0.05


def compare(outcomes: dict[str, list[list[tuple[float, ...]]]]) -> list[dict[str, Any]]:
    """Compare each pair of solvers. For each problem and run they give a tuple; lower is better.

    Per problem the test is Mann and Whitney's, with Holm's correction over problems. Over
    problems it is Wilcoxon's signed-rank test, of the chance that a run beats a rival's.
    """
    pairs = []
    for first, second in combinations(outcomes, 2):
        tests = [_rank_sum(a, b) for a, b in zip(outcomes[first], outcomes[second], strict=True)]
        edges, p_values = np.array(tests).T
        decided = holm(p_values) < SIGNIFICANCE
        pairs.append(
            {
                "solver": first,
                "against": second,
                "wins": int(np.sum(decided & (edges > 0))),
                "ties": int(np.sum(~decided)),
                "losses": int(np.sum(decided & (edges < 0))),
                "p_value": float(stats.wilcoxon(edges).pvalue) if edges.any() else 1.0,
            }
        )
    return pairs


def friedman(outcomes: dict[str, list[list[tuple[float, ...]]]]) -> dict[str, Any]:
    """Rank the solvers on each problem by their median runs, and test whether they differ.

    With n problems, k solvers and ranks r, of which ties share the mean, Friedman's statistic is
    (k − 1) · Σ_solvers (Σ_problems (r − r̄))² / Σ (r − r̄)², where r̄ = (k + 1)/2. This form allows
    for ties. Its p-value is that of χ² with k − 1 degrees of freedom, which is rough for small n.
    """
    medians = [[median_low(runs) for runs in problems] for problems in outcomes.values()]
    ranks = np.array([_ranks(on_a_problem) for on_a_problem in zip(*medians, strict=True)])
    problems, solvers = ranks.shape
    found: dict[str, Any] = {"mean_ranks": dict(zip(outcomes, ranks.mean(axis=0), strict=True))}
    if problems < 2 or solvers < 2:
        return found | {"statistic": None, "p_value": None}
    centred = ranks - (solvers + 1) / 2
    spread = np.sum(centred**2)
    statistic = (solvers - 1) * np.sum(centred.sum(axis=0) ** 2) / spread if spread else 0.0
    return found | {"statistic": statistic, "p_value": stats.chi2.sf(statistic, solvers - 1)}


def _ranks(outcomes: tuple[tuple[float, ...], ...]) -> np.ndarray:
    return stats.rankdata([sorted(outcomes).index(outcome) for outcome in outcomes])


def holm(p_values: np.ndarray) -> np.ndarray:
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)]


def exponent(sizes: list[float], values: list[float | None]) -> float | None:
    """The p of value ∝ size^p that fits best, from the positive values."""
    points = [(s, v) for s, v in zip(sizes, values, strict=True) if v and 0 < v < np.inf and s > 0]
    if len({size for size, _ in points}) < 2:
        return None
    return float(stats.linregress(*np.log(points).T).slope)


def _rank_sum(
    first: list[tuple[float, ...]], second: list[tuple[float, ...]]
) -> tuple[float, float]:
    """By how much the chance that `first` wins passes one half, and the p-value of that."""
    rank = {outcome: place for place, outcome in enumerate(sorted({*first, *second}))}
    if len(rank) == 1:
        return 0.0, 1.0
    test = stats.mannwhitneyu([rank[o] for o in first], [rank[o] for o in second])
    return 0.5 - test.statistic / (len(first) * len(second)), test.pvalue
