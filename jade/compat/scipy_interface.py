"""SciPy's `differential_evolution`: its arguments, its callback and its result."""

import inspect
import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from jade.compat import translate
from jade.compat.functions import Functions, Limit, Map
from jade.compat.searches import Polish
from jade.core.box import Box
from jade.core.encoding import encode
from jade.drivers import programs
from jade.drivers.compiling import Precompiled
from jade.drivers.steps import State
from jade.models import HostModel, differences
from jade.problem import Problem
from jade.solvers.generation import Generation
from jade.solvers.solver import Solver
from jade.space import Real
from jade.support import settings
from jade.support.checks import check_whole

POLISH_EVALUATIONS = 15_000  # as in SciPy's L-BFGS-B

# A local solve takes its steps and tolerances from its box. So in a far wider box than the answer
# needs, the polish is repeated in a window around the answer.
REACH = 1e3  # of a window to each side, in units of max(|x|, 1)
NARROWER = 10  # the factor by which a window must differ from the last box to be worth a solve
MOST_WINDOWS = 8


@settings.own()
def differential_evolution(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    strategy: Any = None,
    maxiter: int = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: Any = None,
    recombination: Any = None,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: Any = True,
    init: Any = "latinhypercube",
    atol: float = 0,
    updating: str | None = None,
    workers: Any = 1,
    constraints: Any = (),
    x0: Any = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Any = None,
) -> OptimizeResult:
    """Take the arguments of `scipy.optimize.differential_evolution`, and return its result.

    With none of `strategy`, `mutation` and `recombination`, the search is Jade's adaptive one.
    The population is updated once per generation, whatever `updating` says.
    """
    _warn_of_overrides(updating, workers, vectorized)
    maxiter = check_whole("maxiter", 1000 if maxiter is None else maxiter, 0)
    constraints = list(constraints) if hasattr(constraints, "__iter__") else [constraints]
    args = () if args is None else tuple(args) if np.iterable(args) else (args,)
    rng = translate.generator(rng, seed)

    with jax.enable_x64(True), ExitStack() as stack:
        space = translate.space_of(bounds, integrality)
        first = translate.first_population(space, init, popsize, x0, rng)
        solver = translate.solver_of(len(first), strategy, mutation, recombination, (tol, atol))
        limits = list(map(Limit.of, constraints))
        pool = _workers(workers, stack)
        functions = Functions(func, args, limits, vectorized and pool is None, pool)
        if callback is None and not callable(strategy):  # either could change what they read
            functions.compile_if_unnoticed(space, len(first))
        solve = _Solve(functions, Problem.from_model(functions, space).on_host(vectorized=True))

        solve.begin(solver, int(rng.integers(2**63)), (maxiter + 1) * len(first), first)
        failure: str | None = "Maximum number of iterations has been exceeded."
        while np.asarray(solve.state.running):
            if callable(strategy):
                solver = solver.replace(trials=solve.own_trials(strategy, rng))
            solve.generation(solver)
            if disp:
                nit = int(solve.state.generation)
                best = solve.state.ledger.best.fun
                print(f"differential_evolution step {nit}: f(x)= {best}")
            if callback is not None and _asks_to_stop(callback, solve.result("in progress"), tol):
                failure = "callback function requested stop early"
                break
        else:
            failure = None if solve.converged() else failure

        result = solve.result(failure or "Optimization terminated successfully.", failure is None)
        if polish and not solve.model.box.discrete.all():
            if disp:
                print("Polishing solution")
            solve.polish(result, polish, constraints)
        if result.get("maxcv", 0) > 0 and not solve.feasible:
            message = f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
            result.update(success=False, message=message)
        return result


@dataclass
class _Solve:
    """One run on the stepped driver, and its state in SciPy's terms."""

    functions: Functions
    problem: Problem

    def __post_init__(self) -> None:
        self.model = HostModel(self.problem, ())
        self._box = jax.device_put(self.model.box)

    def begin(self, solver: Solver[Any], key: int, budget: int, x0: np.ndarray) -> None:
        self.state: State = solver.init(self.problem, key, max_evaluations=budget, x0=x0)
        self._solver = solver
        self._search = jax.device_put(Generation(solver))
        self._steps = programs.Stepper(self._search, self._box)

    def generation(self, solver: Solver[Any]) -> None:
        same = solver is self._solver
        steps = self._steps if same else programs.Stepper(Generation(solver), self._box)
        self.state = steps.generation(self.model, self.state)

    def converged(self) -> bool:
        return bool(_converged(self._search, self._box, self.state))

    @property
    def feasible(self) -> bool:
        return bool(self.state.ledger.best.violation == 0)

    def own_trials(self, strategy: Callable[..., Any], rng: np.random.Generator) -> np.ndarray:
        """The user's strategy finds the best member first, as it does in SciPy."""
        box = self.model.box
        order, population, _ = self._population()
        trials = [strategy(index, population.copy(), rng=rng) for index in range(len(order))]
        if any(np.shape(trial) != (box.dimension,) for trial in trials):
            raise RuntimeError(
                "strategy must have signature f(candidate, population, rng=None), and return "
                f"an array of shape ({box.dimension},)"
            )
        points = np.array(trials, float)[np.argsort(order)]
        return np.where(box.discrete, points - box.first, points).T

    def result(self, message: str, success: bool = True) -> OptimizeResult:
        _, population, energies = self._population()
        result = OptimizeResult(nit=int(self.state.generation), message=message, success=success)
        result.update(population=population, population_energies=energies)
        self._enter_best(result)
        result.success &= self.feasible
        return result

    def polish(self, result: OptimizeResult, how: Any, constraints: list[Any]) -> None:
        """Improve the result in place. Whatever happens here, the search's answer is kept."""
        functions = self.functions
        ledger = self.state.ledger
        if callable(how):
            found = self._by_their_own(how, result.x, constraints)
            points = encode(self.model.box, found.x, "the x that polish returned")
            self.state = self.state._replace(
                ledger=ledger.enter_on_host(points, self.model.evaluate(points), 0, 0)
            )
            self._enter_best(result)
            if np.array_equal(result.x, found.x):
                result.jac = found.get("jac")
            return
        functions.forgiving = True
        last = self._polish_within(self.problem.space, POLISH_EVALUATIONS)
        left = POLISH_EVALUATIONS - int(last.state.nfev)
        for _ in range(MOST_WINDOWS):
            window = self._next_window(last.model.box)
            if window is None or left <= 0:
                break
            last = self._polish_within(window, left)
            left -= int(last.state.nfev)
        result.jac = self._gradient(last.model)
        self._enter_best(result)
        for error in functions.forgiven:
            warnings.warn(
                f"the polish left out points at which func raised {error!r}", stacklevel=4
            )

    def _polish_within(self, space: Real, budget: int) -> "_Solve":
        """One local solve from the best point so far. Its answer is entered here."""
        ledger = self.state.ledger
        local = _Solve(self.functions, self.problem._replace(space=space))
        solver = Polish()
        local.begin(solver, 0, budget, self.model.as_evaluated(np.asarray(ledger.point)))
        local.generation(solver)
        found = local.state.ledger
        ledger = ledger.enter_on_host(found.point[:, None], found.values[:, None], 0, 0)
        self.state = self.state._replace(ledger=ledger)
        return local

    def _next_window(self, last: Box) -> Real | None:
        """A part of the space around the best point, unless the `last` box was of that size."""
        box = self.model.box
        x = self.model.as_evaluated(np.asarray(self.state.ledger.point))
        reach = np.where(box.discrete, np.inf, REACH * np.maximum(abs(x), 1))
        lower = np.maximum(box.first, x - reach)
        upper = np.minimum(box.last, x + reach)
        before = last.last - last.first
        now = upper - lower
        if not np.any((NARROWER * now < before) | (now > NARROWER * before)):
            return None
        return Real(lower, upper, step=self.problem.space.step)

    def _by_their_own(self, how: Any, x: np.ndarray, constraints: list[Any]) -> OptimizeResult:
        box = self.model.box
        held = Bounds(*(np.where(box.discrete, x, side) for side in (box.first, box.last)))
        found = how(self.functions.objective, x.copy(), bounds=held, constraints=constraints)
        if not isinstance(found, OptimizeResult):
            raise ValueError(
                "The result from a user defined polishing function must be an OptimizeResult, "
                f"got {type(found).__name__}"
            )
        self.functions.nfev += found.get("nfev", 0)
        return OptimizeResult(found, x=np.clip(found.x, held.lb, held.ub))

    def _gradient(self, model: HostModel) -> np.ndarray:
        best = jax.device_get(self.state.ledger)
        return differences.gradient_from_either_side(
            model.evaluate, model.box, best.point, best.values[0]
        )

    def _population(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The order of the members from the best, and so ordered their x and their energies."""
        population = self.state.population
        violation, fun = map(np.asarray, population.scores)
        order = np.lexsort((fun, violation))
        x = np.array(self.model.box.decode(np.asarray(population.members).T[order], np))
        return order, x, np.where(violation > 0, np.inf, fun)[order]

    def _enter_best(self, result: OptimizeResult) -> None:
        ledger = self.state.ledger
        result.x = np.array(self.model.as_evaluated(np.asarray(ledger.point)))
        result.fun = float(np.asarray(ledger.values)[0])
        result.nfev = self.functions.nfev
        result.population[0] = result.x
        result.population_energies[0] = result.fun if self.feasible else np.inf
        if self.functions.limits:
            result.constr = self.functions.excess(result.x)
            worst = float(np.concatenate(result.constr).max(initial=0))
            result.maxcv = result.constr_violation = worst


@Precompiled
def _converged(search: Generation, box: Box, state: State) -> Any:
    return search.converged(state.run(box), state.population)


def _asks_to_stop(callback: Any, so_far: OptimizeResult, tol: float) -> bool:
    energies = so_far.population_energies
    tiny = np.finfo(float).eps
    so_far.convergence = 0.0
    if np.isfinite(energies).all():
        so_far.convergence = tol / (energies.std() / (abs(energies.mean()) + tiny) + tiny)
    try:
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            return bool(callback(intermediate_result=so_far))
        return bool(callback(so_far.x, so_far.convergence))
    except StopIteration:
        return True


def _workers(workers: Any, stack: ExitStack) -> Map | None:
    if callable(workers):
        return workers
    if workers == 1:
        return None
    count = None if workers == -1 else check_whole("workers", workers, 1)
    # A plain fork would copy JAX's threads in the middle of their work.
    method = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
    return stack.enter_context(ProcessPoolExecutor(count, multiprocessing.get_context(method))).map


def _warn_of_overrides(updating: str | None, workers: Any, vectorized: bool) -> None:
    """Where SciPy warns, so that filters written for it go on working."""
    overrides = []
    if updating != "deferred" and (workers != 1 or vectorized):
        keyword = "workers" if workers != 1 else "vectorized"
        overrides.append(f"'{keyword}' keyword makes updating='deferred'; pass that to say so")
    if vectorized and workers != 1:
        overrides.append("'workers' keyword takes precedence over 'vectorized'")
    for override in overrides:
        warnings.warn(f"differential_evolution: the {override}", stacklevel=4)
