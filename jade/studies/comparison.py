"""The tables that every bench has: statistics, mean ranks and pairwise tests."""

from functools import partial
from typing import Any

from jade.reports import tables
from jade.reports.sheets import Column, DataSheet
from jade.studies.protocols import Findings, SuiteProtocol

_value = partial(tables.number, digits=8, width=11)
_p_value = partial(tables.number, digits=2)


def _rate(value: float | None) -> str:
    return "-" if value is None else f"{100 * value:.3g}%"


_STATISTICS = [
    Column("best", "best", _value),
    Column("median", "median", _value),
    Column("mean", "mean", _value),
    Column("std", "std", tables.small),
    Column("feasible_rate", "feasible", _rate),
    Column("success_rate", "success", _rate),
]
_PROBLEM = Column("problem", "problem")
_SOLVER = Column("solver", "solver")


def summary(solvers: dict[str, Findings], protocol: SuiteProtocol) -> DataSheet:
    """The solvers of one problem are on neighbouring rows."""
    names = next(iter(solvers.values()))["problems"]
    rows = [
        {"problem": name, "solver": label} | found["problems"][name]
        for name in names
        for label, found in solvers.items()
    ]
    speed = Column("evaluations_to_success", "evaluations to success", tables.count)
    return DataSheet("summary", _legend(protocol), [_PROBLEM, _SOLVER, *_STATISTICS, speed], rows)


def shown_for(label: str, summary: DataSheet) -> list[Any]:
    """One solver's part of the summary, narrow enough for a terminal."""
    rows = [row for row in summary.rows if row["solver"] == label]
    own = summary._replace(columns=[_PROBLEM, *_STATISTICS], rows=rows)
    return tables.of_sheet(own)


def mean_ranks(friedman: Findings) -> DataSheet:
    ordered = sorted(friedman["mean_ranks"].items(), key=lambda item: item[1])
    test = {"friedman_statistic": friedman["statistic"], "friedman_p": friedman["p_value"]}
    rows = [{"solver": label, "mean_rank": rank} | test for label, rank in ordered]
    columns = [
        _SOLVER,
        Column("mean_rank", "mean rank", "{:.2f}".format),
        Column("friedman_statistic", "Friedman's statistic", partial(tables.number, digits=4)),
        Column("friedman_p", "p", _p_value),
    ]
    caption = "Solvers are ranked on each problem by their median runs, and 1 is the best."
    return DataSheet("mean-ranks", caption, columns, rows)


def rank_tests(tests: list[Findings]) -> DataSheet:
    counts = [Column(key, key, str) for key in ("wins", "ties", "losses")]
    overall = Column("p_value", "p over problems", _p_value)
    caption = (
        "Wins and losses are by Mann and Whitney's test at 5 %, with Holm's correction. "
        "The p-value is that of Wilcoxon's signed-rank test."
    )
    columns = [_SOLVER, Column("against", "against"), *counts, overall]
    return DataSheet("rank-tests", caption, columns, tests)


def _legend(protocol: SuiteProtocol) -> str:
    kind = "a relative" if protocol.relative else "an absolute"
    ending = ", and ends a run." if protocol.stops_at_target else "."
    return (
        f"Rates are of all {protocol.runs} runs, and the other figures of the feasible ones. "
        f"Success is within {kind} {protocol.tolerance:g} of the best known value{ending}"
    )
