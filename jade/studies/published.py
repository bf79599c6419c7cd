"""Other people's results.

published.csv: the tables of Y. Ao and H. Chi, Engineering 2 (2010) 65-77, for their ADE and for
the solvers that they compare it with.
cec2006.csv: mean evaluations to success of the winner (εDE, by Takahama and Sakai) and of the
fastest entrant that succeeded in every run, from the organisers' report and the entrants' papers.
cec2017.csv: results on the official data at D = 30, and the checksum of those data. The median run
of RDEx-CASK and the mean quality of UDE-III, which includes violation, are of 25 runs, from the
report at github.com/pingu-73/RDEx-CASK. The median run of RDE26, the winner of 2026, is no
published figure: it is of one to three runs of its authors' code on the official evaluator.
cec2020.csv: each problem's budget, and the shares of 25 runs that ended feasible and on target, for
the winner (SASS) and for the best of five entrants on that problem: SASS, COLSHADE, sCMAgES,
BP-εMAg-ES and EnMODE. They are computed from the runs that Kumar et al. (2020) released.
"""

import csv
from importlib.resources import files
from typing import Any


def paper_rows(problem: str) -> list[dict[str, Any]]:
    """ADE's row comes first, where it has one."""
    return [row for row in _read("published.csv") if row["problem"] == problem]


def cec2006_records() -> dict[str, dict[str, Any]]:
    return {row.pop("problem"): row for row in _read("cec2006.csv")}


def cec2017_records() -> dict[str, dict[str, Any]]:
    return {row.pop("problem"): row for row in _read("cec2017.csv")}


def cec2020_records() -> dict[str, dict[str, Any]]:
    return {row.pop("problem"): row for row in _read("cec2020.csv")}


def _read(name: str) -> list[dict[str, Any]]:
    lines = files("jade.studies").joinpath(name).read_text("utf-8").splitlines()
    return [{key: _parse(cell) for key, cell in row.items()} for row in csv.DictReader(lines)]


def _parse(cell: str) -> Any:
    if cell[:1].isalpha():
        return cell
    return None if not cell else int(cell) if cell.isdigit() else float(cell)
