"""What `jade solve` adds when nothing is feasible: the conflict, and what would have to give."""

import math
import sys
import textwrap
from typing import Any

import numpy as np

import jade
from jade.conflicts.amounts import Relaxations, design_for, named_amounts
from jade.conflicts.relaxations import fewest_evaluations
from jade.core.box import Box
from jade.core.encoding import encode
from jade.reports import tables
from jade.reports.study import Report
from jade.reports.text import named, printable
from jade.result import Result, Status

APART = 0.01  # of a variable's range, from which two designs count as different
MOST_SHOWN = 40  # rows of a table
MOST_DESIGNS = 4  # that are shown side by side

# It takes the place of the result's own message, whose advice the relaxations make needless.
NOTHING_FEASIBLE = "No feasible design was found. The one above violates its constraints least."


def explained(report: Report, problem: jade.Problem, result: Result, search: bool) -> Report:
    """Add to the report of an infeasible `result`. With `search`, the model is called again."""
    if result.best.status != Status.INFEASIBLE:
        return report
    box = Box(problem.space)
    designs = _different_designs(box, result)
    report.findings["different_designs"] = designs
    if designs > 1:
        report.shown += _paragraph(
            f"The {len(result.fun)} runs ended on {designs} different designs. The one above has "
            "the least violation, which depends on the units of the constraints."
        )
    report.shown += [tables.heading("What would have to give")]
    if reason := _reason_not_to_search(box, result, report.settings, search):
        report.shown += _paragraph(f"{reason} In Python, jade.relaxations finds it.")
        return report
    budget = int(result.nfev.sum())
    print(f"Nothing is feasible. Seeking why, in {budget:,} evaluations or fewer.", file=sys.stderr)
    options = {"args": report.settings["args"], "max_evaluations": budget, "x0": result.best.x}
    found = jade.relaxations(problem, report.settings["seed"], **options)
    report.findings["relaxations"] = _findings(found)
    report.shown[report.shown.index(result.best.message)] = NOTHING_FEASIBLE
    report.shown += _shown(found)
    return report


def _different_designs(box: Box, result: Result) -> int:
    points = encode(box, result.x, "x").T
    least = np.where(box.discrete, 0, APART * box.width)
    seen: list[np.ndarray] = []
    for point in points:
        if all(np.any(abs(point - other) > least) for other in seen):
            seen.append(point)
    return len(seen)


def _reason_not_to_search(
    box: Box, result: Result, settings: dict[str, Any], search: bool
) -> str | None:
    if not search:
        return "It was not sought, since that takes more calls of the model."
    if settings.get("time_limit") is not None:
        return "It was not sought, since that could pass the time limit."
    solves = 1 + len(named((result.best.inequality, result.best.equality), ""))
    if result.nfev.sum() < solves * fewest_evaluations(box.dimension):
        return "The budget is too small to tell whether the constraints conflict."
    return None


def _findings(found: Relaxations) -> dict[str, Any]:
    """An infinite amount is `null` in JSON, and has no design."""
    constraints = [
        {"name": name, "amount": t, "x": dict(design_for(found, index)) if t < math.inf else None}
        for index, (name, t) in enumerate(named_amounts(found))
    ]
    return {"feasible": bool(found.feasible), "nfev": int(found.nfev), "constraints": constraints}


def _shown(found: Relaxations) -> list[Any]:
    if found.feasible:
        advice = "A further search found this feasible design, so raise --max-evaluations."
        return ["", *_designs(found, {0: "value"}), *_paragraph(f"Nothing. {advice}")]
    amounts = named_amounts(found)
    enough = {index: name for index, (name, amount) in enumerate(amounts) if amount < math.inf}
    caveat = f"This is what a search of {int(found.nfev):,} evaluations found, not a proof."
    if not enough:
        return _paragraph(
            "No constraint was found that is enough by itself, so at least two would have to give "
            f"together, as those marked VIOLATED do, or the bounds be widened. {caveat}"
        )
    verdict = "These constraints conflict. Any one of them would have to give this much:"
    if len(enough) == 1:
        verdict = "This constraint cannot be met. It would have to give this much:"
    rows = [[name, tables.number(amounts[index][1], 6)] for index, name in enough.items()]
    rest = "No other constraint is enough, however far it gives. " * (len(rows) < len(amounts))
    return [
        *_paragraph(verdict),
        "",
        *_cut(["constraint", "must give, in its own units"], rows),
        "",
        *_designs(found, {index: f"if {name} gives" for index, name in enough.items()}),
        *_paragraph(rest + caveat),
    ]


def _designs(found: Relaxations, titles: dict[int, str]) -> list[Any]:
    """A column for the design of each of the first few constraints in `titles`."""
    places = list(titles)[:MOST_DESIGNS]
    designs = [design_for(found, place) for place in places]
    rows = [
        [name, *(tables.number(design[row][1], 6) for design in designs)]
        for row, (name, _) in enumerate(designs[0])
    ]
    return _cut(["variable", *(printable(titles[place]) for place in places)], rows)


def _cut(header: list[str], rows: list[list[str]]) -> list[Any]:
    more = [f"and {len(rows) - MOST_SHOWN:,} more in results.json"] * (len(rows) > MOST_SHOWN)
    return [tables.table(header, rows[:MOST_SHOWN]), *more]


def _paragraph(words: str) -> list[str]:
    return ["", textwrap.fill(words, 80, break_on_hyphens=False)]
