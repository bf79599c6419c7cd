"""An OpenMDAO driver, with `jade.minimize` behind it.

OpenMDAO's contract with its drivers is made of underscore names, which this module uses.
"""

import inspect
from typing import Any

import jax
import numpy as np

from jade.compat.openmdao_design import Declared, Design, Responses, space_of
from jade.compat.openmdao_totals import has_totals
from jade.problem import Problem
from jade.result import Result, Status
from jade.runtime.minimize import minimize

try:
    from openmdao.core.analysis_error import AnalysisError
    from openmdao.core.driver import Driver, RecordingDebugging
    from openmdao.utils.om_warnings import DriverWarning, issue_warning
except ImportError as error:
    raise ImportError("JadeDriver needs OpenMDAO: pip install 'jade-opt[openmdao]'") from error

if not hasattr(Driver, "_set_design_var"):  # older releases scale their bounds and values otherwise
    raise ImportError("JadeDriver needs OpenMDAO 3.45 or later: pip install -U openmdao")

__all__ = ["JadeDriver"]

# By how much a scaled response may change, absolutely and relatively, when the answer is run again.
REPEATABLE = 1e-3

_DEFAULTS = {"key": 0} | {
    name: parameter.default
    for name, parameter in inspect.signature(minimize).parameters.items()
    if parameter.kind == parameter.KEYWORD_ONLY and name != "args"
}


class JadeDriver(Driver):
    """Optimise an OpenMDAO model from its present design, and leave it at the answer.

    Args:
        options: `key`, which is 0 by default, and the keywords of `jade.minimize` but for `args`.
            They can be set in `driver.options` too, beside those that every driver has.

    Attributes:
        jade_result: the `jade.Result` of the last run, as NumPy arrays.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for feature in ("inequality", "equality", "two_sided"):
            self.supports[f"{feature}_constraints"] = True
        for feature in ("optimization", "gradients", "simultaneous_derivatives"):
            self.supports[feature] = True
        self.supports["linear_constraints"] = False  # so they are treated as all others are
        self.supports["distributed_design_vars"] = False
        self.supports._read_only = True
        self.jade_result: Result | None = None
        self._solved_at: Design | None = None  # the design whose outputs the model holds
        self._guesses: np.ndarray | None = None  # its outputs before the last run, if that failed

    def _declare_options(self) -> None:
        for name, default in _DEFAULTS.items():
            about = f"As for jade.minimize({name}=...)."
            self.options.declare(name, default, desc=about, allow_none=True, recordable=False)

    def _get_name(self) -> str:
        return "Jade"

    def _get_ordered_nl_responses(self) -> list[str]:
        """The linear ones too, since OpenMDAO converts the units of totals only for this list."""
        return [*self._objs, *self._cons]

    def check_relevance(self) -> None:
        """OpenMDAO takes a response without declared derivatives for one that cannot change."""
        if has_totals(self._problem().model, self._designvars, self._responses):
            super().check_relevance()

    def run(self) -> bool:
        """Return whether it has failed, as OpenMDAO asks."""
        self.result.reset()
        self.iter_count = 0
        self.jade_result = None
        self._total_jac = None
        self._solved_at = None
        self._guesses = None
        self._check_the_formulation()
        with jax.enable_x64(True):
            space = space_of(self._sized(self._designvars))
            problem = self._as_a_problem(space)
            start = self._present_design(space)
            options = {name: self.options[name] for name in _DEFAULTS}
            options["x0"] = start if options["x0"] is None else options["x0"]
            result = minimize(problem, **options)
            self.jade_result = jax.tree.map(np.asarray, result)
            trouble = self._end_at(jax.tree.map(np.asarray, result.best), start, problem)
        if trouble:
            issue_warning(trouble, prefix=self.msginfo, category=DriverWarning)
        return bool(trouble)

    def _end_at(self, best: Result, start: Design, problem: Problem) -> str | None:
        """Run the model at the answer, or at the start if there is none. Say what is wrong."""
        self._solved_at = None
        try:
            now = problem.evaluate(start if best.status == Status.NO_FINITE_VALUE else best.x)
        except AnalysisError:
            now = None
        if best.status not in (Status.FINISHED, Status.TARGET_REACHED):
            return best.message
        before = best.fun, best.inequality, best.equality
        if now is None or not np.allclose(_flat(now), _flat(before), REPEATABLE, REPEATABLE):
            return (
                "the model gave other values when it was run again at the answer; check that each "
                "cycle has a nonlinear solver, and that it converges"
            )
        return None

    def _check_the_formulation(self) -> None:
        self._check_for_missing_objective()
        if (count := sum(meta["size"] for meta in self._sized(self._objs).values())) > 1:
            raise RuntimeError(
                f"JadeDriver minimises one number, but {', '.join(self._objs)} make {count} "
                "objectives; keep one, or use jade.pareto with a function that runs the model"
            )
        if not self._designvars:
            raise RuntimeError("JadeDriver needs a design variable; call add_design_var")
        if self._problem().comm.size > 1:
            raise RuntimeError("JadeDriver runs in one process, and not under MPI")
        self._check_for_invalid_desvar_values()

    def _as_a_problem(self, space: dict[str, Any]) -> Problem:
        model = self._problem().model
        responses = Responses(self._sized(self._objs), self._sized(self._cons))

        def values(x: Design) -> tuple[Any, Any, Any]:
            self._solve_at(x)
            return responses.values(self._read(self._responses))

        def jacobian(x: Design) -> tuple[Any, Any, Any]:
            self._solve_at(x)
            return responses.derivatives(self._totals())

        differentiable = has_totals(model, self._designvars, self._responses)
        return Problem.from_model(values, space).on_host(
            failures=AnalysisError, jacobian=jacobian if differentiable else None
        )

    def _present_design(self, space: dict[str, Any]) -> Design:
        return {
            name: np.clip(value.reshape(space[name].shape), space[name].lower, space[name].upper)
            for name, value in self._read(self._designvars).items()
        }

    def _sized(self, variables: Declared) -> Declared:
        """OpenMDAO gives a discrete variable the size 0."""
        values = self._read(variables)
        return {name: meta | {"size": values[name].size} for name, meta in variables.items()}

    def _read(self, variables: Declared) -> dict[str, np.ndarray]:
        """Flat, with their indices and units but without their scaling."""
        return {
            name: np.ravel(self._get_voi_val(name, meta, {}, driver_units=True))
            for name, meta in variables.items()
        }

    def _solve_at(self, x: Design) -> None:
        """Run the model, unless it is there. Its solvers never start from what a failure left."""
        last = self._solved_at
        if last is not None and all(np.array_equal(x[name], last[name]) for name in x):
            return
        model = self._problem().model
        self._solved_at = None
        if self._guesses is not None:
            model._outputs.set_val(self._guesses)
        self._guesses = model._outputs.asarray(copy=True)
        for name, value in x.items():
            self._set_design_var(name, np.atleast_1d(value))
        try:
            self._run_and_record()
        except AnalysisError:
            model._clear_iprint()
            raise
        self._solved_at = x
        if not np.any(np.isfinite(self._guesses) & ~np.isfinite(model._outputs.asarray())):
            self._guesses = None

    def _run_and_record(self) -> None:
        with RecordingDebugging(self._get_name(), self.iter_count, self):
            self.iter_count += 1
            with self._problem().model._relevance.nonlinear_active("iter"):
                self._run_solve_nonlinear()

    def _totals(self) -> dict[str, dict[str, np.ndarray]]:
        if self._total_jac is None:
            self._problem().get_total_coloring(self._coloring_info, run_model=False)
        return self._compute_totals(return_format="dict", driver_scaling=False)


def _flat(values: Any) -> np.ndarray:
    return np.concatenate(jax.tree.leaves(values), axis=None)
