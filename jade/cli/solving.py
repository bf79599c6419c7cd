"""`jade solve`: one problem, a front or a table of cases, with a report however it ends."""

import sys
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax

import jade
from jade.cli.output import Presenter, prints_to_stderr
from jade.models.values import SeveralObjectivesError
from jade.reports.study import Report
from jade.reports.text import printable
from jade.studies import case_report, case_table, tradeoff
from jade.studies.case_solves import CaseSolver, SolvedCase, default_runs
from jade.studies.runs import solver_named
from jade.studies.solve import describe
from jade.studies.userfile import problem_named

INTERRUPTED = 130
POINTS = 100  # of a front, by default
_ONE_OBJECTIVE = "ranges and --cases are for one objective; give a front one value of each --arg"


@dataclass(kw_only=True)
class SolveCommand:
    """The fields are the command's options."""

    name: str
    arguments: list[str]
    cases: Path | None
    dimension: int | None
    solver: str
    runs: int | None
    seed: int
    max_evaluations: int | None
    target: float | None
    points: int | None
    time_limit: float | None
    checkpoint: Path | None
    journal: Path | None
    processes: int | None
    output: Presenter

    _so_far: Callable[[], Report] | None = None  # the report on what an error has cut short

    def run(self) -> int:
        """Return the exit code."""
        try:
            with prints_to_stderr():
                report = self._report()
        except BaseException as error:
            if self._so_far is not None:
                self.output.deliver(self._so_far())
            if isinstance(error, KeyboardInterrupt):
                print("jade: interrupted", file=sys.stderr)
                return INTERRUPTED
            raise
        return self.output.deliver(report)

    def _report(self) -> Report:
        given = list(map(case_table.parse, self.arguments))
        solver = solver_named(self.solver)
        problem = problem_named(self.name, self.dimension)
        table = case_table.table_of(problem, given, self.cases)
        if self.cases is not None or len(table) > 1:
            return self._of_cases(problem, solver, table)
        if self.points is None and not tradeoff.is_in(self.checkpoint, self.journal):
            with suppress(SeveralObjectivesError):  # at the model's first answer
                return self._of_one(problem, solver, table)
        return self._of_a_front(problem, table)

    def _of_one(self, problem: jade.Problem, solver: Any, table: case_table.CaseTable) -> Report:
        call = self._call(table)
        call["target"] = self.target
        call["runs"] = self.runs or default_runs(problem, 1)
        settings = self._settings() | call
        report = partial(
            describe, self.name, problem, settings=settings, painter=self.output.painter
        )
        devices = jax.devices() if self.processes else None
        minimize = partial(jade.minimize, problem, solver=solver, devices=devices, **call)
        result = self._solved(minimize, partial(report, examine=False))
        return report(result, examine=not self.journal)

    def _of_a_front(self, problem: jade.Problem, table: case_table.CaseTable) -> Report:
        tradeoff.refuse(
            runs=self.runs, target=self.target, processes=self.processes, solver=self.solver
        )
        call = self._call(table)
        call["points"] = self.points or POINTS
        settings = self._settings() | call
        report = partial(
            tradeoff.describe, self.name, settings=settings, painter=self.output.painter
        )
        return report(self._solved(partial(jade.pareto, problem, **call), report))

    def _of_cases(self, problem: jade.Problem, solver: Any, table: case_table.CaseTable) -> Report:
        if self.points is not None:
            raise ValueError(_ONE_OBJECTIVE)
        for doubt in table.doubts:  # before a long wait, and again in the report
            print(f"jade: {printable(doubt)}", file=sys.stderr)
        options: dict[str, Any] = {"max_evaluations": self.max_evaluations, "target": self.target}
        options["runs"] = self.runs or default_runs(problem, len(table))
        settings = self._settings() | options | {"time_limit": self.time_limit}
        settings |= {"arg": self.arguments, "cases": self.cases and str(self.cases)}
        solved: list[SolvedCase] = []
        painter = self.output.painter
        report = partial(case_report.describe, self.name, problem, table, solved, settings, painter)
        case_solver = CaseSolver(
            problem=problem,
            table=table,
            seed=self.seed,
            options=options | {"solver": solver},
            time_limit=self.time_limit,
            checkpoint=self.checkpoint,
            journal=self.journal,
        )
        try:
            with closing(case_solver.solve()) as cases:
                for case in cases:
                    solved.append(case)
                    self._so_far = report
        except SeveralObjectivesError:
            raise ValueError(_ONE_OBJECTIVE) from None
        return report()

    def _solved(self, solve: Callable[..., Any], report: Callable[[Any], Report]) -> Any:
        """Call `minimize` or `pareto`, and keep its answer for a report, even if it raises."""
        answer = None
        try:
            answer = solve(
                self.seed, progress=True, checkpoint=self.checkpoint, journal=self.journal
            )
        except BaseException as error:
            answer = getattr(error, "result", None)
            raise
        finally:
            is_an_answer = isinstance(answer, jade.Result | jade.Front)
            self._so_far = partial(report, answer) if is_an_answer else None
        return answer

    def _call(self, table: case_table.CaseTable) -> dict[str, Any]:
        limits = {"max_evaluations": self.max_evaluations, "time_limit": self.time_limit}
        return {"args": table.args_of(0)} | limits

    def _settings(self) -> dict[str, Any]:
        return {"solver": self.solver, "seed": self.seed, "dimension": self.dimension}
