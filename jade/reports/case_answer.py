"""What is reported of one case among many."""

from typing import NamedTuple

from jade.reports.canvas import short
from jade.reports.legend import Value

LONGEST_NAME = 24  # characters of a case's label


class CaseAnswer(NamedTuple):
    """The fields are the keys of a case in `results.json`. Most are those of its best run."""

    case: int  # its number, from 1
    parameters: dict[str, float]
    remarks: dict[str, str]  # its cells in the columns of the file that are not parameters
    run: int
    fun: float
    feasible: bool
    violation: float
    nfev: int
    failed: int
    status: str
    converged: bool
    agreeing_runs: int  # how many runs ended feasible at this objective
    x: dict[str, Value]
    margins: dict[str, float]  # of each constraint, negative where it is violated
    active: list[str] | None  # `None` if that was not looked for, or the case is infeasible
    on_a_bound: list[str] | None  # likewise

    @property
    def label(self) -> str:
        """Its first remark, which may be empty."""
        return short(next(iter(self.remarks.values()), ""), LONGEST_NAME)
