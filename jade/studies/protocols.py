"""The rules under which each suite is run: how many runs, what budget, and what is a success."""

from typing import Any, NamedTuple

from jade.studies import userfile
from jade.support.checks import check_option

Findings = dict[str, Any]


class SuiteProtocol(NamedTuple):
    runs: int
    max_evaluations: int | None  # `None` if it goes by the dimension, or by a problem's record
    tolerance: float
    relative: bool  # whether the tolerance is a fraction of |f*|, unless that is 0
    least_scale: float = 0.0  # a smaller |f*| counts as this
    stops_at_target: bool = True  # if not, a run uses its budget and may pass f*
    budget_factors: tuple[tuple[str, int], ...] = ()  # for problems that get a multiple
    evaluations_per_variable: int | None = None

    def target(self, best_value: float) -> float:
        scale = max(abs(best_value), self.least_scale) if self.relative else 1
        return best_value + self.tolerance * (scale or 1)

    def budget(self, name: str, record: Findings | None, dimension: int = 1) -> int:
        if self.max_evaluations is not None:
            return self.max_evaluations * dict(self.budget_factors).get(name, 1)
        if self.evaluations_per_variable is not None:
            return self.evaluations_per_variable * dimension
        return (record or {})["max_evaluations"]

    def settings(self) -> dict[str, Any]:
        """For results.json, without the options that this protocol makes no use of."""
        plain = SuiteProtocol(0, 0, 0, False)._asdict()
        always = "runs", "max_evaluations", "tolerance", "relative"
        return {k: v for k, v in self._asdict().items() if k in always or v != plain[k]}


PROTOCOLS = {
    "cec2006": SuiteProtocol(25, 500_000, 1e-4, False),
    "cec2017": SuiteProtocol(
        25, None, 1e-4, True, stops_at_target=False, evaluations_per_variable=20_000
    ),
    "paper": SuiteProtocol(30, 10_000, 1e-9, True),
    "design": SuiteProtocol(30, 24_000, 1e-6, True),
    "cec2020": SuiteProtocol(25, None, 1e-6, True, least_scale=1.0),
    "trusses": SuiteProtocol(
        10, 2_000, 5e-3, True, stops_at_target=False, budget_factors=(("truss200", 5),)
    ),
}
OF_A_FILE = SuiteProtocol(
    25, None, 1e-4, True, stops_at_target=False, evaluations_per_variable=10_000
)


def protocol_of(suite: str, **changes: Any) -> SuiteProtocol:
    if not userfile.is_file(suite):
        check_option("suite", suite, [*PROTOCOLS, "FILE.py"])
    changes = {key: value for key, value in changes.items() if value is not None}
    if "max_evaluations" in changes:  # a budget that is asked for holds for every problem
        changes = {"budget_factors": (), "evaluations_per_variable": None} | changes
    return PROTOCOLS.get(suite, OF_A_FILE)._replace(**changes)
