"""Ao and Chi's tables and figures, computed again."""

from typing import Any

import jade
from jade.reports import tables
from jade.reports.plots import Painter, Panel
from jade.reports.study import Report
from jade.result import Result
from jade.studies import published, runs, userfile
from jade.support.checks import check_option

SOLVERS = ("paper", "printed", "de", "default")
STATISTICS = ("best", "median", "mean", "worst")
SLACK = 1e-7  # of |f*|: about the digits that the paper prints

_LEGEND = {
    "paper": "ADE, base x_r1 (paper)",
    "printed": "ADE, equation 12 as printed",
    "de": "DE rand/1/bin, F 0.5, CR 0.9",
    "default": "Jade's default",
}
_VESSEL = (
    "* Solved the stepped vessel, whose optimum is 6059.714335. ADE's row and ours are for "
    "continuous thicknesses."
)


def study(names: list[str], solvers: list[str], count: int, seed: int, painter: Painter) -> Report:
    six = jade.problems.names("paper")
    for name in names:
        check_option("problem", name, six)
    for solver in solvers:
        if not userfile.is_file(solver):
            check_option("solver", solver, [*SOLVERS, "FILE.py:NAME"])
    names = list(dict.fromkeys(names or six))
    solvers = list(dict.fromkeys(solvers or SOLVERS))
    problems = [jade.problems.get(name) for name in names]
    jobs = [
        runs.Job(f"{p.name}, {s}", p, runs.solver_named(s), budget(p))
        for p in problems
        for s in solvers
    ]

    settings = {"problems": names, "solvers": solvers, "runs": count, "seed": seed}
    report = Report("reproduce", settings, {"problems": {}}, [])
    results: dict[str, Result] = {}
    for index, result in enumerate(runs.solve_all(jobs, seed, count)):
        results[solvers[index % len(solvers)]] = result
        if len(results) == len(solvers):
            problem = problems[index // len(solvers)]
            _add(report, problem, results)
            _plot(painter, 4 + six.index(problem.name), problem, results)
            results = {}
    verdicts = [found["verdict"] for found in report.findings["problems"].values()]
    if "paper" in solvers:
        met = sum(verdict["paper"]["met"] for verdict in verdicts)
        report.passed = met == len(names)
        report.shown.append(
            tables.heading(f"paper meets the published row on {met} of {len(names)}.")
        )
    return report


def budget(problem: Any) -> int:
    return jade.ADE.paper().default_budget(problem.dimension)


def misses(found: dict[str, Any], count: int, row: dict[str, Any], best_value: float) -> list[str]:
    """What falls short of a published row."""
    short = [] if found["feasible"] == count else ["feasibility"]
    allowed = {name: row[name] + SLACK * abs(best_value) for name in STATISTICS}
    return short + [s for s in STATISTICS if found[s] is None or found[s] > allowed[s]]


def _add(report: Report, problem: Any, results: dict[str, Result]) -> None:
    rivals = published.paper_rows(problem.name)
    stepped = published.paper_rows(f"{problem.name}_stepped")
    found: dict[str, Any] = {"best_value": problem.best_value, "published": rivals + stepped}
    found |= {"solvers": {}, "verdict": {}}
    for solver, result in results.items():
        x, g, _ = runs.labelled(problem, result.best)
        records = runs.run_records(result, [name for name, _ in x])
        summary = runs.summary(result)
        short = misses(summary, len(records), rivals[0], problem.best_value)
        design = {"x": dict(x), "constraints": dict(g)}
        found["solvers"][solver] = summary | {"best_design": design, "runs": records}
        found["verdict"][solver] = {"met": not short, "misses": short}
        report.rows += [runs.flat({"problem": problem.name, "solver": solver} | r) for r in records]
    report.findings["problems"][problem.name] = found

    rows = [*found["solvers"].items(), ("ADE published", rivals[0])]
    rows += [(row["algorithm"], row) for row in rivals[1:]]
    rows += [(row["algorithm"].removesuffix(".") + "*", row) for row in stepped]
    report.shown += [
        tables.heading(f"{problem.name}: f* = {problem.best_value:.12g}"),
        tables.table(["", *STATISTICS, "std", "evals"], [_row(*row) for row in rows]),
        *([_VESSEL] if stepped else []),
        "",
        _designs(found["solvers"]),
        "",
        *(_verdict(solver, verdict["misses"]) for solver, verdict in found["verdict"].items()),
    ]


def _row(name: str, found: dict[str, Any]) -> list[Any]:
    figures = [tables.number(found[statistic]) for statistic in STATISTICS]
    return [name, *figures, tables.small(found["std"]), found["evaluations"]]


def _designs(solvers: dict[str, Any]) -> Any:
    designs = [found["best_design"] for found in solvers.values()]
    rows: list[list[str]] = []
    for part, digits in (("x", 10), ("constraints", 4)):
        rows += [["", *[""] * len(designs)], ["excess over", *[""] * len(designs)]] if rows else []
        rows += [
            [name, *(tables.number(design[part][name], digits, 13) for design in designs)]
            for name in designs[0][part]
        ]
    return tables.table(["best design", *(f"{name:>13}" for name in solvers)], rows)


def _verdict(solver: str, short: list[str]) -> str:
    outcome = f"misses it in {', '.join(short)}" if short else "meets it"
    return f"Against ADE's published row, {solver} {outcome}."


def _plot(painter: Painter, figure: int, problem: Any, results: dict[str, Result]) -> None:
    lines = [runs.error_line(_LEGEND.get(s, s), r, problem.best_value) for s, r in results.items()]
    title = f"Figure {figure}: {problem.name.replace('_', ' ')}"
    ylabel = "f − f*: median, and 10th to 90th percentile"
    painter.add(f"figure{figure}-{problem.name}", Panel(title, "evaluations", ylabel, lines, "log"))
