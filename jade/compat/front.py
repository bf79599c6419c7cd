"""SciPy's loop: its stopping rule, its callback and its result."""

import inspect
import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import Bounds, OptimizeResult

from jade.compat import translate
from jade.gradients.polish import can_polish, polish
from jade.ledger import Ledger
from jade.models import Model, TracedModel, model_of
from jade.solvers.base import State
from jade.solvers.checks import check_whole
from jade.solvers.default import ADE

POLISH_EVALUATIONS = 15_000  # as in SciPy's L-BFGS-B

_IN_THEIR_PLACE = {
    "strategy": "Jade mutates towards a good member, with binomial crossover",
    "mutation": "Jade adapts the scale factor as it goes",
    "recombination": "Jade adapts the crossover rate as it goes",
    "updating": "Jade updates once per generation, as updating='deferred' does",
    "keep_feasible": "Jade also evaluates the objective where constraints are violated",
    "vectorized": "workers takes precedence, and gets one point at a time",
}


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

    Functions that JAX can trace are compiled, and others are called from Python. Both run in
    float64. `strategy`, `mutation`, `recombination` and `updating="immediate"` give a warning.
    """
    constraints = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    limits = [translate.Limit.of(constraint) for constraint in constraints]
    _warn(
        strategy=strategy is not None,
        mutation=mutation is not None,
        recombination=recombination is not None,
        updating=updating not in (None, "deferred"),
        keep_feasible=any(np.any(constraint.keep_feasible) for constraint in constraints),
        vectorized=vectorized and workers != 1,
    )
    maxiter = check_whole("maxiter", 1000 if maxiter is None else maxiter, 0)
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    given = translate.Model(func, limits, args, vectorized and workers == 1)
    rng = _generator(rng, seed)

    with jax.enable_x64(True), ExitStack() as stack:
        space = translate.space_of(bounds, integrality)
        first = translate.first_population(space, init, popsize, x0, rng)
        model = model_of(*translate.problem_of(given, space, _executor(workers, stack)))
        solver = ADE(population_size=len(first), derivatives=False)
        key, budget = int(rng.integers(2**63)), (maxiter + 1) * len(first)
        state = solver._begin(model, solver._plan(model.box, key, budget, None, first), 0)
        state, message = _evolve(solver, model, state, (tol, atol), given, callback, disp)
        if polish:
            if disp:
                print("Polishing solution")
            state = state._replace(
                ledger=_polished(model, state.ledger, polish, given, constraints)
            )
        return _result(model, state, given, message)


def _evolve(
    solver: ADE,
    model: Model,
    state: State,
    tolerances: tuple[float, float],
    given: translate.Model,
    callback: Any,
    disp: bool,
) -> tuple[State, str | None]:
    """Return the last state, and why it is the last unless the population converged."""
    advance = _compiled_advance if isinstance(model, TracedModel) else _advance
    stride = 1 if callback is not None or disp else 50
    while state.running:
        state = advance(solver, model, state, int(state.generation) + stride, tolerances)
        if disp:
            print(f"differential_evolution step {state.generation}: f(x)= {state.ledger.best.fun}")
        if callback is not None:
            so_far = _result(model, state, given, None)
            so_far.update(message="in progress", convergence=_convergence(so_far, tolerances[0]))
            if _asks_to_stop(callback, so_far):
                return state, "callback function requested stop early"
        if _converged(state, tolerances):
            return state, None
    return state, "Maximum number of iterations has been exceeded."


def _advance(solver: ADE, model: Model, state: State, last: Any, tolerances: Any) -> State:
    def going(state: State) -> Array:
        settled = _converged(state, tolerances) & (state.generation > 0)
        return state.running & (state.generation < last) & ~settled

    return model.repeat(going, lambda state: solver._step(model, state), state)


_compiled_advance = jax.jit(_advance)


@jax.jit
def _converged(state: State, tolerances: tuple[Any, Any]) -> Array:
    violation, fun = state.memory.scores
    return (violation == 0).all() & (
        jnp.std(fun) <= tolerances[1] + tolerances[0] * abs(fun.mean())
    )


def _convergence(result: OptimizeResult, tol: float) -> float:
    energies, tiny = result.population_energies, np.finfo(float).eps
    if not np.isfinite(energies).all():
        return 0.0
    return tol / (energies.std() / (abs(energies.mean()) + tiny) + tiny)


def _asks_to_stop(callback: Any, so_far: OptimizeResult) -> bool:
    try:
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            return bool(callback(intermediate_result=so_far))
        return bool(callback(so_far.x, so_far.convergence))
    except StopIteration:
        return True


def _polished(
    model: Model, ledger: Ledger, how: Any, given: translate.Model, constraints: list[Any]
) -> Ledger:
    box, ledger = model.box, ledger._replace(budget=ledger.nfev + POLISH_EVALUATIONS)
    if callable(how):
        x = np.array(box.decode(ledger.point))
        held = Bounds(*(np.where(box.discrete, x, side) for side in (box.first, box.last)))
        found = how(lambda x: given(x)[0].item(), x, bounds=held, constraints=constraints)
        point = box.encode(np.clip(found.x, held.lb, held.ub), "the x that polish returned")
        return ledger.enter(point, model.evaluate(point), found.get("nfev", 0) + 1)
    if not can_polish(model, ledger.constraints.count):
        return ledger
    run = _compiled_polish if isinstance(model, TracedModel) else polish
    return run(model, ledger, ledger.point, jnp.array(True))


_compiled_polish = jax.jit(polish)


def _result(model: Model, state: State, given: translate.Model, failure: str | None) -> Any:
    state = jax.device_get(state)
    ledger, scores = state.ledger, state.memory.scores
    order = np.lexsort((scores.fun, scores.violation))
    points, energies = state.members.T[order], np.where(scores.violation > 0, np.inf, scores.fun)
    energies = energies[order]
    points[0], energies[0] = ledger.point, np.inf if ledger.best.violation else ledger.values[0]
    population = np.array(model.box.decode(points, np))
    result = OptimizeResult(
        x=population[0].copy(),
        fun=float(ledger.values[0]),
        nfev=int(ledger.nfev),
        nit=int(state.generation),
        success=failure is None,
        message=failure or "Optimization terminated successfully.",
        population=population,
        population_energies=energies,
    )
    if given.limits:
        result.constr = given.excess(result.x)
        result.maxcv = result.constr_violation = float(np.concatenate(result.constr).max(initial=0))
        if ledger.best.violation:
            message = f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
            result.update(success=False, message=message)
    return result


def _generator(rng: Any, seed: Any) -> np.random.Generator:
    if rng is not None and seed is not None:
        raise TypeError("give rng or seed, not both")
    source = seed if rng is None else rng
    if source is None or isinstance(source, np.random.RandomState):  # SciPy heeds np.random.seed
        source = (source or np.random).randint(2**31, size=4)
    return np.random.default_rng(source)


def _executor(workers: Any, stack: ExitStack) -> Any:
    if callable(workers):
        return SimpleNamespace(map=workers)
    if workers == 1:
        return None
    count = None if workers == -1 else check_whole("workers", workers, 1)
    # A plain fork would copy JAX's threads in the middle of their work.
    method = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
    return stack.enter_context(ProcessPoolExecutor(count, multiprocessing.get_context(method)))


def _warn(**replaced: bool) -> None:
    for name in filter(replaced.get, replaced):
        warnings.warn(f"{name} is not used: {_IN_THEIR_PLACE[name]}", stacklevel=3)
