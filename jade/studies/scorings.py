"""The table that is a suite's own, in which a solver's results stand beside the published ones."""

from collections.abc import Callable
from statistics import fmean, geometric_mean
from typing import Any, NamedTuple

import jade
from jade.reports import tables
from jade.studies import published, standings
from jade.studies.protocols import PROTOCOLS, Findings, SuiteProtocol


class Scoring(NamedTuple):
    """What a suite's results are set beside, and how they are summed up and shown."""

    records: Callable[[], dict[str, Findings]]
    overall: Callable[[dict[str, Findings]], Findings]
    show: Callable[[Findings, SuiteProtocol], list[Any]]


def scoring_of(suite: str) -> Scoring:
    """A user's file has no records, and no table of its own."""
    if suite not in PROTOCOLS:
        return Scoring(dict, _mean_speed, lambda found, protocol: [])
    return _SCORINGS.get(suite, _BY_SPEED)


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
    "cec2017": Scoring(published.cec2017_records, standings.overall, standings.show),
    "cec2020": Scoring(published.cec2020_records, _mean_shares, _show_shares),
    "trusses": Scoring(_published_weights, _excess, _show_excess),
}
