"""CEC 2017's own table: the median of all runs, feasible or not, beside the records.

The competition puts feasible runs first, by their objective, and then the others, by their mean
violation.
"""

import math
from collections import Counter
from functools import partial
from typing import Any

from jade.reports import tables
from jade.reports.sheets import Column, DataSheet
from jade.studies.protocols import PROTOCOLS, Findings, SuiteProtocol

TIE = 1e-4  # the difference, relative to the larger value or to 1, within which two medians tie

_SOURCES = (
    "RDE26 won in 2026; its medians are of one to three runs of its authors' code. RDEx-CASK's "
    "medians and UDE-III's means, which include violation, are of 25 runs, from "
    "github.com/pingu-73/RDEx-CASK. None of them had derivatives."
)
_NO_RECORDS = "The records are shown only with the official data at D = 30."
_OTHER_BUDGET = "The records are for 600,000 evaluations."

_short = partial(tables.number, digits=5, width=9)
_OURS = [Column("fun", "median run", _short), Column("mean_violation", "violation", _short)]
_RECORDS = [
    Column("rde26_fun", "RDE26", _short),
    Column("rde26_violation", "violation", _short),
    Column("rdex_cask_fun", "RDEx-CASK", _short),
    Column("rdex_cask_violation", "violation", _short),
    Column("ude3_quality", "UDE-III", _short),
]


def overall(found: dict[str, Findings]) -> Findings:
    medians = {name: _median_run(f["runs"]) for name, f in found.items()}
    verdicts = Counter(_verdict(medians[n], f["record"]) for n, f in found.items() if f["record"])
    counts = {verdict: verdicts[verdict] for verdict in ("wins", "ties", "losses")}
    return {"median_runs": medians, "against_rde26": counts if verdicts else None}


def show(found: Findings, protocol: SuiteProtocol) -> list[Any]:
    whole = sheet({"": found})
    columns = [column for column in whole.columns if column.key != "solver"]
    shown = tables.of_sheet(whole._replace(columns=columns))
    if not (counts := found["against_rde26"]):
        return [*shown, _NO_RECORDS]
    shown.append("Against RDE26: {wins} wins, {ties} ties and {losses} losses.".format(**counts))
    standard = PROTOCOLS["cec2017"].budget("", None, 30)
    return shown if protocol.budget("", None, 30) == standard else [*shown, _OTHER_BUDGET]


def sheet(solvers: dict[str, Findings]) -> DataSheet:
    blank = dict.fromkeys(column.key for column in _RECORDS)
    rows = [
        {"problem": name, "solver": label} | found["median_runs"][name] | (f["record"] or blank)
        for label, found in solvers.items()
        for name, f in found["problems"].items()
    ]
    columns = [Column("problem", "problem"), Column("solver", "solver"), *_OURS]
    caption = "The objective and the mean violation of the median of all runs."
    if any(found["against_rde26"] for found in solvers.values()):
        return DataSheet("median-runs", f"{caption} {_SOURCES}", columns + _RECORDS, rows)
    return DataSheet("median-runs", caption, columns, rows)


def _median_run(runs: list[Findings]) -> Findings:
    ordered = sorted(runs, key=lambda run: (run["mean_violation"], run["fun"]))
    median = ordered[(len(ordered) - 1) // 2]
    return {"fun": median["fun"], "mean_violation": median["mean_violation"]}


def _verdict(median: Findings, record: Findings) -> str:
    ours = median["mean_violation"]
    theirs = record["rde26_violation"]
    if ours == theirs == 0:
        ours = median["fun"]
        theirs = record["rde26_fun"]
    elif 0 in (ours, theirs):  # a feasible point beats one that misses by however little
        return "wins" if ours == 0 else "losses"
    if math.isclose(ours, theirs, rel_tol=TIE, abs_tol=TIE):
        return "ties"
    return "wins" if ours < theirs else "losses"
