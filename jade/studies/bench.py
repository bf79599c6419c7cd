"""A suite under its protocol: how well and how soon each solver does, and how others did."""

import sys
from pathlib import Path
from typing import Any

from jade.reports import tables
from jade.reports.plots import Painter
from jade.reports.study import Report
from jade.reports.text import printable
from jade.solvers.solver import Solver
from jade.studies import (
    assessment,
    comparison,
    curves,
    runs,
    shifts,
    standings,
    statistics,
    stored_parts,
    suites,
    userfile,
)
from jade.studies.curves import Results
from jade.studies.protocols import PROTOCOLS, SuiteProtocol, protocol_of
from jade.studies.scorings import scoring_of
from jade.studies.suites import Contest

__all__ = ["PROTOCOLS", "protocol_of", "study"]


def study(
    suite: str,
    names: list[str],
    solvers: dict[str, Solver],
    protocol: SuiteProtocol,
    seed: int,
    painter: Painter,
    *,
    dimension: int | None = None,
    data: shifts.Data = None,
    folder: Path | None = None,
) -> Report:
    """With a `folder`, the work is kept there as it goes, and is not done twice."""
    contests = suites.contests(suite, names, protocol, dimension, data)
    results = _solve(suite, contests, solvers, protocol, seed, folder)
    curves.paint(painter, suite, contests, results, protocol)

    names = [contest.name for contest in contests]
    settings = {"suite": suite, "problems": names, "solvers": list(solvers), "seed": seed}
    report = Report("bench", settings | protocol.settings(), {"solvers": {}}, [])
    _add_solvers(report, suite, contests, results, protocol)
    _add_ranks(report, suite, contests, results)
    if suite == "cec2017":
        _add_standings(report, contests[0], data)
    report.passed = any(row["feasible"] for row in report.rows)
    return report


def _solve(
    suite: str,
    contests: list[Contest],
    solvers: dict[str, Solver],
    protocol: SuiteProtocol,
    seed: int,
    folder: Path | None,
) -> Results:
    jobs = []
    for label, solver in solvers.items():
        code = [userfile.digest(suite), userfile.digest(label)]
        for contest in contests:
            target = contest.target if protocol.stops_at_target else None
            request: list[Any] = [suite, contest.name, contest.checksum, label, code]
            request += [seed, protocol.runs, contest.budget, target]
            job = runs.Job(
                label=printable(f"{contest.name}, {label}"),
                problem=contest.problem,
                solver=solver,
                budget=contest.budget,
                target=target,
                checkpoint=folder and stored_parts.path_of(folder, request),
            )
            jobs.append(job)
    if begun := [path for job in jobs if (path := job.checkpoint) and path.exists()]:
        _say(f"Found {len(begun)} of {len(jobs)} parts in {begun[0].parent}.")
    done = iter(list(runs.solve_all(jobs, seed, protocol.runs)))
    return {label: {contest.name: next(done) for contest in contests} for label in solvers}


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr)


def _add_solvers(
    report: Report, suite: str, contests: list[Contest], results: Results, protocol: SuiteProtocol
) -> None:
    scoring = scoring_of(suite)
    solvers = report.findings["solvers"]
    for label, own in results.items():
        found = {c.name: assessment.findings(suite, c, own[c.name], protocol) for c in contests}
        solvers[label] = {"problems": found} | scoring.overall(found)
        for name in found:
            each = ({k: v for k, v in run.items() if k != "x"} for run in found[name]["runs"])
            report.rows += [{"problem": name, "solver": label} | row for row in each]
    summary = comparison.summary(solvers, protocol)
    report.sheets.append(summary)

    budgets = [contest.budget for contest in contests]
    amounts = " to ".join(f"{n:,}" for n in sorted({min(budgets), max(budgets)}))
    for label, findings in solvers.items():
        title = f"{label}: {protocol.runs} runs of up to {amounts} evaluations"
        report.shown += [tables.heading(title), *comparison.shown_for(label, summary)]
        if own_table := scoring.show(findings, protocol):
            report.shown += ["", *own_table]


def _add_ranks(report: Report, suite: str, contests: list[Contest], results: Results) -> None:
    outcomes = {
        label: [assessment.outcomes(suite, contest, own[contest.name]) for contest in contests]
        for label, own in results.items()
    }
    report.findings["rank_tests"] = statistics.compare(outcomes)
    report.findings["friedman"] = statistics.friedman(outcomes)
    sheets = {
        "Mean ranks": comparison.mean_ranks(report.findings["friedman"]),
        "Rank tests": comparison.rank_tests(report.findings["rank_tests"]),
    }
    report.sheets += sheets.values()
    if len(results) > 1:
        for title, sheet in sheets.items():
            report.shown += [tables.heading(title), *tables.of_sheet(sheet)]


def _add_standings(report: Report, first: Contest, data: shifts.Data) -> None:
    """Every table of CEC 2017 says which instance of the suite it is of."""
    report.settings |= {"dimension": first.dimension} | shifts.settings(first.name, data)
    note = " ".join([f"D = {first.dimension}.", *shifts.notes(first.name, data)])
    sheets = [*report.sheets, standings.sheet(report.findings["solvers"])]
    report.sheets = [sheet._replace(caption=f"{sheet.caption} {note}") for sheet in sheets]
    report.shown += ["", note]
