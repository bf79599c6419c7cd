"""A suite under its protocol: how often a solver succeeds, how soon, and how others did."""

from collections.abc import Callable
from statistics import fmean, geometric_mean
from typing import Any, NamedTuple

import numpy as np

import jade
from jade.reports import tables
from jade.reports.plots import Curve, Painter, Panel
from jade.reports.study import Report
from jade.result import Result, Status
from jade.solvers.solver import Solver
from jade.studies import published, runs, statistics
from jade.support.checks import check_option

Findings = dict[str, Any]


class SuiteProtocol(NamedTuple):
    runs: int
    max_evaluations: int | None  # `None` for the budget in each problem's record
    tolerance: float
    relative: bool  # whether the tolerance is a fraction of |f*|
    least_scale: float = 0.0  # a smaller |f*| counts as this
    stops_at_target: bool = True  # if not, a run uses its budget and may pass f*
    budget_factors: tuple[tuple[str, int], ...] = ()  # for problems that get a multiple

    def target(self, best_value: float) -> float:
        scale = max(abs(best_value), self.least_scale) if self.relative else 1
        return best_value + self.tolerance * scale

    def budget(self, name: str, record: Findings | None) -> int:
        if self.max_evaluations is None:
            return (record or {})["max_evaluations"]
        return self.max_evaluations * dict(self.budget_factors).get(name, 1)

    def settings(self) -> dict[str, Any]:
        """For results.json, without the options that this protocol makes no use of."""
        plain = SuiteProtocol(0, 0, 0, False)._asdict()
        always = "runs", "max_evaluations", "tolerance", "relative"
        return {k: v for k, v in self._asdict().items() if k in always or v != plain[k]}


class Scoring(NamedTuple):
    """What a suite's results are set beside, and how they are summed up and shown."""

    records: Callable[[], dict[str, Findings]]
    overall: Callable[[dict[str, Findings]], Findings]
    show: Callable[[Findings, SuiteProtocol], list[Any]]


PROTOCOLS = {
    "cec2006": SuiteProtocol(25, 500_000, 1e-4, False),
    "paper": SuiteProtocol(30, 10_000, 1e-9, True),
    "design": SuiteProtocol(30, 24_000, 1e-6, True),
    "cec2020": SuiteProtocol(25, None, 1e-6, True, least_scale=1.0),
    "trusses": SuiteProtocol(
        10, 2_000, 5e-3, True, stops_at_target=False, budget_factors=(("truss200", 5),)
    ),
}


def protocol_of(suite: str, **changes: Any) -> SuiteProtocol:
    check_option("suite", suite, PROTOCOLS)
    changes = {key: value for key, value in changes.items() if value is not None}
    if "max_evaluations" in changes:  # a budget that is asked for holds for every problem
        changes.setdefault("budget_factors", ())
    return PROTOCOLS[suite]._replace(**changes)


def study(
    suite: str,
    names: list[str],
    solvers: dict[str, Solver],
    protocol: SuiteProtocol,
    seed: int,
    painter: Painter,
) -> Report:
    for name in names:
        check_option("problem", name, jade.problems.names(suite))
    names = list(dict.fromkeys(names or jade.problems.names(suite)))
    problems = [jade.problems.get(name) for name in names]
    scoring = _SCORINGS.get(suite, _BY_SPEED)
    records = scoring.records()
    budgets = {name: protocol.budget(name, records.get(name)) for name in names}
    targets = {p.name: protocol.target(p.best_value) for p in problems}
    stops = targets if protocol.stops_at_target else {}
    jobs = [
        runs.Job(f"{p.name}, {label}", p, s, budgets[p.name], stops.get(p.name))
        for label, s in solvers.items()
        for p in problems
    ]
    done = iter(list(runs.solve_all(jobs, seed, protocol.runs)))
    results = {label: {name: next(done) for name in names} for label in solvers}
    costs = {
        label: {name: _costs(found[name], targets[name], protocol) for name in names}
        for label, found in results.items()
    }

    settings = {"suite": suite, "problems": names, "solvers": list(solvers), "seed": seed}
    report = Report("bench", settings | protocol.settings(), {"solvers": {}}, [])
    for label, of_solver in results.items():
        found = {
            p.name: _assess(p, of_solver[p.name], costs[label][p.name], records.get(p.name))
            for p in problems
        }
        report.findings["solvers"][label] = findings = {"problems": found} | scoring.overall(found)
        amounts = " to ".join(
            f"{n:,}" for n in sorted({min(budgets.values()), max(budgets.values())})
        )
        title = f"{label}: {protocol.runs} runs of up to {amounts} evaluations"
        report.shown += [tables.heading(title), *scoring.show(findings, protocol)]
        for name in names:
            each = ({k: v for k, v in run.items() if k != "x"} for run in found[name]["runs"])
            report.rows += [{"problem": name, "solver": label} | row for row in each]
    outcomes = {label: list(map(_outcomes, found.values())) for label, found in results.items()}
    report.findings["rank_tests"] = tests = statistics.compare(outcomes)
    if tests:
        rows = [[*list(test.values())[:-1], tables.number(test["p_value"], 2)] for test in tests]
        header = ["solver", "against", "wins", "ties", "losses", "p over problems"]
        report.shown += [tables.heading("Rank tests"), tables.table(header, rows, left=2)]
    report.passed = any(row["feasible"] for row in report.rows)
    painter.add("solved", _panel(suite, costs, records, max(budgets.values())))
    return report


def _stopped_at_target(result: Result) -> np.ndarray:
    return np.asarray(result.status) == Status.TARGET_REACHED


def _costs(result: Result, target: float, protocol: SuiteProtocol) -> np.ndarray:
    """Each run's evaluations to success, and infinity for a failure."""
    if protocol.stops_at_target:
        return np.where(_stopped_at_target(result), result.nfev, np.inf)
    # A run that goes on is charged up to the first entry of its history that is on target.
    history = result.history
    there = (history.violation == 0) & (history.fun <= target)
    first = np.where(there, history.nfev, np.asarray(result.nfev)[:, None]).min(axis=1)
    return np.where(result.feasible & (result.fun <= target), first, np.inf)


def _assess(problem: Any, result: Result, costs: np.ndarray, record: Findings | None) -> Findings:
    success = np.isfinite(costs)
    summary = runs.summary(result)
    return {
        "feasible": summary["feasible"],
        "successes": int(success.sum()),
        "evaluations_to_success": costs[success].mean() if success.any() else None,
        "median_error": None
        if summary["median"] is None
        else summary["median"] - problem.best_value,
        "record": record,
        "runs": runs.run_records(result, [f"x[{i}]" for i in range(problem.dimension)]),
    }


def _outcomes(result: Result) -> list[tuple[float, ...]]:
    """Runs that stopped at the target rank by evaluations, and the rest by the feasibility rule."""
    fun = np.nan_to_num(result.fun, nan=np.inf)
    rows = zip(_stopped_at_target(result), result.nfev, result.violation, fun, strict=True)
    return [(0, int(n)) if success else (1, float(v), float(f)) for success, n, v, f in rows]


def _mean_speed(found: dict[str, Findings]) -> Findings:
    """Means are over the problems solved in every run; where there are records, those with one."""
    solved = [f for f in found.values() if f["successes"] == len(f["runs"])]
    counted = [f for f in solved if f["record"]] or solved
    means = {"jade": [f["evaluations_to_success"] for f in counted]}
    for holder in ("winner", "fastest"):
        means[holder] = [f["record"][holder] for f in counted if f["record"]]
    return {
        "solved_in_every_run": len(solved),
        "problems_in_mean": len(counted),
        "geometric_mean": {who: geometric_mean(v) if v else None for who, v in means.items()},
    }


def _show_speed(found: Findings, protocol: SuiteProtocol) -> list[Any]:
    header = ["problem", "feasible", "success", "median error", "evaluations"]
    rows = []
    for name, f in found["problems"].items():
        rates = [f"{f[part]}/{protocol.runs}" for part in ("feasible", "successes")]
        row = [
            name,
            *rates,
            tables.small(f["median_error"]),
            tables.count(f["evaluations_to_success"]),
        ]
        if record := f["record"]:
            header[5:] = ["2006 winner", "fastest", "entrant"]
            row += [
                *map(tables.count, (record["winner"], record["fastest"])),
                record["fastest_entrant"],
            ]
        rows.append(row)
    means = {who: tables.count(mean) for who, mean in found["geometric_mean"].items()}
    text = f"Solved in every run: {found['solved_in_every_run']} of {len(rows)}."
    if found["problems_in_mean"]:
        text += (
            f" Geometric mean of evaluations, over {found['problems_in_mean']}: {means['jade']}."
        )
    if found["geometric_mean"]["winner"]:
        text += f" On those, the winner took {means['winner']} and the fastest {means['fastest']}."
    return [tables.table(header, rows), text]


_SHARES = [
    f"{who}_{what}" for what in ("feasible", "on_target") for who in ("jade", "winner", "best")
]


def _shares(found: Findings) -> dict[str, float]:
    ours = {"jade_feasible": found["feasible"], "jade_on_target": found["successes"]}
    shares = found["record"] | {key: count / len(found["runs"]) for key, count in ours.items()}
    return {key: shares[key] for key in _SHARES}


def _mean_shares(found: dict[str, Findings]) -> Findings:
    each = [_shares(f) for f in found.values()]
    return {"mean_share": {key: fmean(shares[key] for shares in each) for key in _SHARES}}


def _show_shares(found: Findings, protocol: SuiteProtocol) -> list[Any]:
    header = ["problem", "feasible", "SASS", "best", "on target", "SASS", "best", "median error"]
    rows = [
        [name, *(f"{share:.0%}" for share in _shares(f).values()), tables.small(f["median_error"])]
        for name, f in found["problems"].items()
    ]
    rows.append(["mean", *(f"{share:.1%}" for share in found["mean_share"].values()), ""])
    legend = "Shares of runs. SASS won in 2020; best is the best of five entrants there."
    caveats = ["The entrants had no automatic derivatives."]
    standard = PROTOCOLS["cec2020"]
    if protocol._replace(runs=standard.runs) != standard:
        caveats.append("Their shares are for the competition's budgets and a tolerance of 1e-6.")
    return [tables.table(header, rows), legend, *caveats]


def _published_weights() -> dict[str, Findings]:
    names = jade.problems.names("trusses")
    return {name: {"weight": jade.problems.get(name).best_value} for name in names}


def _excess(found: dict[str, Findings]) -> Findings:
    over = {
        name: None if f["median_error"] is None else 100 * f["median_error"] / f["record"]["weight"]
        for name, f in found.items()
    }
    return {"median_per_cent_over": over}


def _show_excess(found: Findings, protocol: SuiteProtocol) -> list[Any]:
    header = ["problem", "analyses", "feasible", "success", "published weight", "median % over"]
    rows = []
    for name, f in found["problems"].items():
        over = found["median_per_cent_over"][name]
        rates = [f"{f[part]}/{protocol.runs}" for part in ("feasible", "successes")]
        budget = protocol.budget(name, f["record"])
        weight = f"{f['record']['weight']:,.2f}"
        rows.append([name, f"{budget:,}", *rates, weight, "-" if over is None else f"{over:z.2f}"])
    legend = f"Success is within {100 * protocol.tolerance:g} %. Medians are of the feasible runs."
    return [tables.table(header, rows), legend]


_BY_SPEED = Scoring(published.cec2006_records, _mean_speed, _show_speed)
_SCORINGS = {
    "cec2020": Scoring(published.cec2020_records, _mean_shares, _show_shares),
    "trusses": Scoring(_published_weights, _excess, _show_excess),
}


def _panel(
    suite: str, costs: dict[str, dict[str, np.ndarray]], records: dict[str, Findings], budget: int
) -> Panel:
    grid = np.geomspace(10, budget, 300)

    def solved(costs: Any, runs_each: int) -> np.ndarray:
        return np.searchsorted(np.sort(costs), grid, side="right") / runs_each

    lines = []
    for label, found in costs.items():
        table = np.stack(list(found.values()))
        lines.append(Curve(label, grid, solved(table.ravel(), table.shape[1])))
    if held := [records[name] for name in found if "fastest" in records.get(name, ())]:
        for key, label in (
            ("winner", "2006 winner"),
            ("fastest", "fastest 2006 entrant per problem"),
        ):
            lines.append(
                Curve(f"{label} (means)", grid, solved([r[key] for r in held], 1), style="--")
            )
    ylabel = f"problems solved, of {len(found)} (mean over runs)"
    return Panel(suite, "evaluations", ylabel, lines, "log", "linear")
