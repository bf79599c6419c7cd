"""The report on a table of cases: a row for each, and the design chart."""

from typing import Any

import jax
import numpy as np

import jade
from jade.core.constraints import tolerance_of
from jade.reports import case_text, evidence
from jade.reports.canvas import COLOURS
from jade.reports.case_answer import CaseAnswer
from jade.reports.charts import chart_of
from jade.reports.designs import Designs
from jade.reports.plots import Painter
from jade.reports.study import Report
from jade.reports.text import at, named, printable, variables
from jade.result import Status
from jade.space import is_domain
from jade.studies import runs
from jade.studies.case_solves import SolvedCase
from jade.studies.case_table import CaseTable
from jade.support.trees import distinct


def describe(
    name: str,
    problem: jade.Problem,
    table: CaseTable,
    solved: list[SolvedCase],
    settings: dict[str, Any],
    painter: Painter,
) -> Report:
    """`solved` holds the first cases of the table: all, unless the command was stopped."""
    answers = [_answer(problem, table, index, case) for index, case in enumerate(solved)]
    varied = {key: values[: len(answers)] for key, values in table.varied.items()}
    catalogues = _catalogue_variables(problem, list(answers[0].x))
    painter.add_picture("cases", chart_of(_designs(name, answers, varied, catalogues)))
    shown = case_text.shown(name, answers, list(varied), catalogues, len(table), settings["runs"])
    shown += case_text.wrapped(table.doubts)
    findings = {"problem": name, "unsolved_cases": len(table) - len(answers)}
    findings |= {"cases": [answer._asdict() for answer in answers]}
    any_feasible = any(answer.feasible for answer in answers)
    return Report("solve", settings, findings, _rows(answers), shown, any_feasible)


def _answer(problem: jade.Problem, table: CaseTable, index: int, case: SolvedCase) -> CaseAnswer:
    result = case.result
    run = int(np.lexsort((result.fun, result.violation))[0])
    best = at(result, (run,))
    agreeing = evidence.agreeing(best, result) if len(result.fun) > 1 else result.feasible
    x = dict(variables(best))
    inequalities = named(best.inequality, "g")
    equalities = named(best.equality, "h")
    tolerance = float(tolerance_of(problem))
    names = distinct(name for name, _ in inequalities + equalities)
    margins = [0.0 - g for _, g in inequalities] + [tolerance - abs(h) for _, h in equalities]
    active = on_a_bound = None
    if best.feasible and case.at_bound is not None:
        active = _flagged(names, [case.active, np.ones(len(equalities))])
        on_a_bound = _flagged(list(x), case.at_bound)
    return CaseAnswer(
        case=index + 1,
        parameters=dict(zip(table.names, table.values[index].tolist(), strict=True)),
        remarks={name: cells[index] for name, cells in table.remarks.items()},
        run=run,
        fun=float(best.fun),
        feasible=bool(best.feasible),
        violation=float(best.violation),
        nfev=int(best.nfev),
        failed=int(result.failed[run]) if result.failed is not None else 0,
        status=Status(int(best.status)).name.lower(),
        converged=bool(best.converged),
        agreeing_runs=int(agreeing.sum()),
        x=x,
        margins=dict(zip(names, margins, strict=True)),
        active=active,
        on_a_bound=on_a_bound,
    )


def _flagged(names: list[str], tree: Any) -> list[str]:
    flags = [flag for leaf in jax.tree.leaves(tree) for flag in np.ravel(leaf)]
    return [name for name, flag in zip(names, flags, strict=True) if flag]


def _catalogue_variables(problem: jade.Problem, names: list[str]) -> list[str]:
    domains = jax.tree.leaves(problem.space, is_leaf=is_domain)
    return _flagged(names, [np.full(d.shape, isinstance(d, jade.Choice)) for d in domains])


def _rows(answers: list[CaseAnswer]) -> list[dict[str, Any]]:
    """The columns that the runs of one problem have, under the same names, and then the cases'."""
    of_a_run = ("run", "fun", "feasible", "violation", "nfev", "failed", "status", "x")
    constraints = case_text.constraint_names(answers)
    columns: list[str] = []
    rows = []
    for answer in answers:
        cells = list(runs.flat({key: getattr(answer, key) for key in of_a_run}).items())
        cells += [("case", answer.case), *answer.parameters.items(), *answer.remarks.items()]
        cells += [(f"margin: {name}", answer.margins.get(name)) for name in constraints]
        cells.append(("active", "; ".join(answer.active or ())))
        cells += [("converged", answer.converged), ("agreeing_runs", answer.agreeing_runs)]
        columns = columns or distinct(name for name, _ in cells)
        rows.append(dict(zip(columns, (value for _, value in cells), strict=True)))
    return rows


def _designs(
    name: str, answers: list[CaseAnswer], varied: dict[str, np.ndarray], catalogues: list[str]
) -> Designs:
    constraints = case_text.constraint_names(answers)
    x = {key: [answer.x[key] for answer in answers] for key in answers[0].x}
    active = {key: [key in (answer.active or ()) for answer in answers] for key in constraints}
    for key in x:
        active[f"{key} on a bound"] = [key in (answer.on_a_bound or ()) for answer in answers]
    violated = {key: [answer.margins.get(key, 0) < 0 for answer in answers] for key in constraints}
    # A catalogue of numbers, of which many are chosen, is clearer as a curve.
    choices = [k for k in catalogues if isinstance(x[k][0], str) or len({*x[k]}) <= len(COLOURS)]

    def arrays(columns: dict[str, Any]) -> dict[str, np.ndarray]:
        return {printable(key): np.array(column) for key, column in columns.items()}

    return Designs(
        title=printable(name),
        fun=np.array([answer.fun for answer in answers]),
        feasible=np.array([answer.feasible for answer in answers]),
        parameters=arrays(varied),
        labels=[printable(answer.label or str(answer.case)) for answer in answers],
        variables=arrays({key: column for key, column in x.items() if key not in choices}),
        choices=arrays({key: [printable(str(option)) for option in x[key]] for key in choices}),
        active=arrays(active),
        violated=arrays(violated),
    )
