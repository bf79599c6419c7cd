"""Many cases on the terminal: their designs, their margins, and how far to trust them."""

import textwrap
from typing import Any

import numpy as np
from rich.cells import cell_len

from jade.reports import tables
from jade.reports.canvas import short
from jade.reports.case_answer import CaseAnswer
from jade.reports.text import printable

WIDTH = 80
MOST_LISTED = 50  # cases that are all shown
FEW = 20  # cases that are shown of more
MOST_COLUMNS = 12  # of variables, and again of constraints
MOST_KEYS = 3  # parameters that are repeated at the left of each table, if cases have no names
MOST_NUMBERS = 8  # of cases, in a sentence

Columns = list[tuple[str, list[str]]]  # each a title and its cells


def shown(
    name: str,
    answers: list[CaseAnswer],
    varied: list[str],
    catalogues: list[str],
    total: int,
    runs: int,
) -> list[Any]:
    """`answers` may be fewer than the `total`. The two lists name parameters and variables."""
    feasible = sum(answer.feasible for answer in answers)
    listed = _listed(answers, catalogues)
    variables = list(answers[0].x)
    constraints = constraint_names(answers)
    given = [(key, [_cell(a.parameters[key]) for a in listed]) for key in varied]
    labels = [(key, [answer.label for answer in listed]) for key in answers[0].remarks][:1]
    keys = [("case", [str(answer.case) for answer in listed]), *(labels or given[:MOST_KEYS])]
    design = [("objective", [_objective(answer) for answer in listed])]
    design += [(key, [_design(a, key) for a in listed]) for key in variables[:MOST_COLUMNS]]
    margins = [(key, [_margin(a, key) for a in listed]) for key in constraints[:MOST_COLUMNS]]

    made = [tables.heading(f"{name}: {feasible:,} of {len(answers):,} cases are feasible"), ""]
    made += _tables(keys, [column for column in given if column not in keys] + design)
    if margins:
        made += ["Margins, which are negative where a constraint is violated:", ""]
        made += _tables(keys, margins)
    is_cut = len(listed) < len(answers) or max(len(variables), len(constraints)) > MOST_COLUMNS
    notes = ["These tables are cut short; results.csv has every case and column."] * is_cut
    notes += _notes(answers, total, runs)
    return made + wrapped(notes)


def wrapped(notes: list[str]) -> list[str]:
    return [textwrap.fill(printable(note), WIDTH) for note in notes]


def constraint_names(answers: list[CaseAnswer]) -> list[str]:
    """A case in which every evaluation on the host has failed has none of its own."""
    return list(max(answers, key=lambda answer: len(answer.margins)).margins)


def _listed(answers: list[CaseAnswer], catalogues: list[str]) -> list[CaseAnswer]:
    """Of many cases, those on both sides of each change if they are few, and some evenly spaced."""
    if len(answers) <= MOST_LISTED:
        return answers
    kinds = [(a.feasible, a.active, a.on_a_bound, [a.x[k] for k in catalogues]) for a in answers]
    after = [k for k in range(1, len(kinds)) if kinds[k] != kinds[k - 1]]
    chosen = {*after, *(k - 1 for k in after)} if len(after) <= FEW else set()
    spaced = np.linspace(0, len(answers) - 1, max(FEW - len(chosen), 2)).round().astype(int)
    return [answers[k] for k in sorted(chosen.union(spaced.tolist()))]


def _tables(keys: Columns, columns: Columns) -> list[Any]:
    """As many tables as it takes to fit the width. Each begins with the `keys`."""

    def width(group: Columns) -> int:
        return sum(max(map(cell_len, [short(title), *cells])) + 1 for title, cells in group)

    groups: list[Columns] = []
    for column in columns:
        if not groups or width([*groups[-1], column]) > WIDTH:
            groups.append(list(keys))
        groups[-1].append(column)
    made: list[Any] = []
    for group in groups:
        header = [printable(short(title)) for title, _ in group]
        made += [tables.table(header, zip(*(cells for _, cells in group), strict=True)), ""]
    return made


def _cell(value: Any) -> str:
    return short(tables.number(value, 7))


def _objective(answer: CaseAnswer) -> str:
    if answer.status == "no_finite_value":
        return "FAILED"
    return _cell(answer.fun) if answer.feasible else "INFEASIBLE"


def _design(answer: CaseAnswer, name: str) -> str:
    return _cell(answer.x[name]) if answer.feasible else "-"


def _margin(answer: CaseAnswer, name: str) -> str:
    return "active" if name in (answer.active or ()) else tables.number(answer.margins.get(name), 4)


def _notes(answers: list[CaseAnswer], total: int, runs: int) -> list[str]:
    feasible = [answer for answer in answers if answer.feasible]
    doubts = {
        "No feasible design was found in {}. That is no proof that there is none.": [
            answer for answer in answers if not answer.feasible
        ],
        "The design is not confirmed as a local optimum in {}.": [
            answer for answer in feasible if not answer.converged
        ],
        "Only one run found the design in {}, so a better one may exist.": [
            answer for answer in feasible if answer.agreeing_runs == 1 < runs
        ],
        "Some evaluations failed in {}.": [answer for answer in answers if answer.failed],
        "The time ran out in {}.": [answer for answer in answers if answer.status == "unfinished"],
    }
    notes = [sentence.format(_numbers(cases)) for sentence, cases in doubts.items() if cases]
    if len(answers) < total:
        notes.append(f"The command was stopped, and {total - len(answers):,} more are not solved.")
    if any(answer.active is None for answer in feasible):
        notes.append("Which constraints are active was not looked for in every case.")
    if runs == 1:
        return [*notes, "Each case had one run. To see whether other starts agree, give --runs."]
    agreed = sum(answer.agreeing_runs == runs for answer in answers)
    agreement = f" They all agree in {agreed:,} of the {len(feasible):,} feasible cases."
    return [*notes, f"Each case had {runs:,} runs." + agreement * bool(feasible)]


def _numbers(cases: list[CaseAnswer]) -> str:
    """Such as "cases 2, 5 to 9"."""
    numbers = np.array([answer.case for answer in cases])
    stretches = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    if len(stretches) > MOST_NUMBERS:
        return f"{len(numbers):,} cases, from case {numbers[0]}"
    words = ", ".join(f"{s[0]} to {s[-1]}" if len(s) > 1 else str(s[0]) for s in stretches)
    return f"case{'s' * (len(numbers) > 1)} {words}"
