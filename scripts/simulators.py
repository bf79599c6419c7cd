"""Ten design problems as simulators, for Jade and for restarted COBYLA, side by side.

Usage: .venv/bin/python scripts/simulators.py [--runs N] [--solver NAME]... [PROBLEM...]
It needs nlopt, and for `--solver egobox`, egobox. With `--large` it needs neither, and runs the
problems of large_simulators.py instead, for the solvers on_host, slsqp and cobyla.

Each constraint is reported as a utilisation, 1 + g/size, where size is its largest term at the
optimum. A run succeeds once it has evaluated a point within 0.1 % of the optimum with no true
utilisation above 1.0001. The table has the per cent of runs that do so within each budget.
"""

import argparse
import zlib
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import Any

import jax
import large_simulators
import numpy as np
from scipy.optimize import minimize

import jade
from jade.cli.output import show
from jade.reports import tables

TEN = "spring pressure_vessel welded_beam speed_reducer g01 g04 g07 g09 g10 g16"
KINDS = ("smooth", "rounded", "noisy", "failing")
BUDGETS = (20, 50, 200)  # evaluations per variable
SOLVER = jade.ADE(stop_early=False)  # every solver gets the whole budget


class Done(Exception):
    pass


class Design:
    """A problem's true outputs, and where its optimum is."""

    def __init__(self, name: str) -> None:
        self.problem = problem = jade.problems.get(name)
        self.lower, self.upper = np.broadcast_arrays(problem.space.lower, problem.space.upper)
        self.raw = jax.jit(lambda x: jax.numpy.append(*problem.evaluate(x)[:2]))
        self.optimum = x = self._locate()
        terms = abs(np.asarray(jax.jit(jax.jacfwd(self.raw))(x)) * x).max(axis=1)
        sizes = np.maximum(abs(np.asarray(self.raw(x))), terms)[1:]
        self.sizes = np.where(sizes > 1e-9, sizes, 1)

    def point(self, unit: np.ndarray) -> np.ndarray:
        return np.clip(self.lower + unit * (self.upper - self.lower), self.lower, self.upper)

    def _locate(self) -> np.ndarray:
        rng, best, size = np.random.default_rng(0), self.problem.best_value, len(self.lower)
        sample = [self.raw(self.point(unit)) for unit in rng.random((20, size))]
        scale = np.append(abs(best), np.median(np.abs(sample), axis=0)[1:])

        def scaled(unit: np.ndarray) -> np.ndarray:
            return np.asarray(self.raw(self.point(unit))) / scale

        while True:
            limits = {"type": "ineq", "fun": lambda unit: -scaled(unit)[1:]}
            options = {"bounds": [(0, 1)] * size, "constraints": limits, "tol": 1e-12}
            unit = minimize(lambda unit: scaled(unit)[0], rng.random(size), **options).x
            if abs(scaled(unit)[0] - np.sign(best)) < 1e-6 and scaled(unit)[1:].max() < 1e-7:
                return self.point(unit)


class Simulator:
    """One run's view of a design. It raises `Done` at success, or when the budget is used."""

    def __init__(self, design: Design, kind: str, seed: int, budget: int) -> None:
        self.design, self.kind, self.left = design, kind, budget * len(design.lower)
        self.calls, self.success = 0, np.inf
        self.patches = next(s for s in count(1000 * seed) if not self._fails(design.optimum, s))

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self.calls >= self.left or self.success < np.inf:
            raise Done
        self.calls += 1
        values, best = np.array(self.design.raw(x)), self.design.problem.best_value
        values[1:] = 1 + values[1:] / self.design.sizes
        if self.kind == "failing" and self._fails(x, self.patches):
            values[:] = np.nan
        if values[0] <= best + 1e-3 * abs(best) and values[1:].max() <= 1.0001:
            self.success = self.calls / len(x)
        if self.kind == "rounded":
            values = np.array([float(f"{value:.4e}") for value in values])
        if self.kind == "noisy":
            values *= 1 + 1e-4 * np.random.default_rng(zlib.crc32(x.tobytes())).uniform(
                -1, 1, len(values)
            )
        return values[0], values[1:] - 1

    def _fails(self, x: np.ndarray, patches: int) -> bool:
        """Cells of an eighth of each variable's range, 15 % of which fail."""
        design = self.design
        cell = np.floor(8 * (x - design.lower) / (design.upper - design.lower) + 0.37)
        return np.random.default_rng([patches, *cell.astype(int)]).random() < 0.15


def on_host(simulator: Simulator, seed: int) -> None:
    problem = jade.Problem.from_model(simulator, simulator.design.problem.space).on_host()
    jade.minimize(problem, seed, solver=SOLVER, max_evaluations=simulator.left)


def ask_and_tell(simulator: Simulator, seed: int) -> None:
    def values(points: Any) -> tuple[np.ndarray, ...]:
        return tuple(map(np.array, zip(*map(simulator, np.asarray(points)), strict=True)))

    problem, solver = jade.Problem.external(simulator.design.problem.space), SOLVER
    first = values(solver.sample(problem, seed))
    state = solver.init(problem, seed, max_evaluations=simulator.left, values=first)
    while state.running:
        state = solver.tell(problem, state, *values(solver.ask(problem, state)))


def cobyla(simulator: Simulator, seed: int) -> None:
    """In the unit box, with a first step of 0.25, restarted from random points."""
    import nlopt

    rng, size = np.random.default_rng(seed), len(simulator.design.lower)
    seen: dict[bytes, tuple[float, np.ndarray]] = {}
    ended: list[Done] = []

    def at(unit: np.ndarray) -> tuple[float, np.ndarray]:
        if (key := unit.tobytes()) not in seen:
            try:
                fun, limits = simulator(simulator.design.point(unit))
            except Done as done:
                ended.append(done)
                solver.force_stop()
                fun, limits = np.nan, np.full(len(simulator.design.sizes), np.nan)
            fun /= abs(simulator.design.problem.best_value)
            seen[key] = np.nan_to_num(fun, nan=FAILED), np.nan_to_num(limits, nan=FAILED)
        return seen[key]

    def limits(result: np.ndarray, unit: np.ndarray, _: Any) -> None:
        result[:] = at(unit)[1]

    while not ended:
        solver = nlopt.opt(nlopt.LN_COBYLA, size)
        solver.set_lower_bounds(0.0)
        solver.set_upper_bounds(1.0)
        solver.set_initial_step(0.25)
        solver.set_xtol_abs(1e-5)
        solver.set_maxeval(2 * simulator.left)
        solver.set_min_objective(lambda unit, _: float(at(unit)[0]))
        solver.add_inequality_mconstraint(limits, np.zeros(len(simulator.design.sizes)))
        with suppress(nlopt.ForcedStop, nlopt.RoundoffLimited):
            solver.optimize(rng.random(size))


FAILED = 10.0  # what COBYLA is told of a failed point, as it takes no NaN


def egobox(simulator: Simulator, seed: int) -> None:
    """Gaussian processes, with their defaults. They are slow: ask for few runs and one budget."""
    import egobox

    def outputs(units: np.ndarray) -> np.ndarray:
        rows = []
        for unit in units:
            with suppress(Done):
                rows.append(np.append(*simulator(simulator.design.point(unit))))
        rows += [np.ones(len(simulator.design.sizes) + 1)] * (len(units) - len(rows))
        return np.nan_to_num(rows, nan=FAILED)

    size = len(simulator.design.lower)
    solver = egobox.Egor([[0.0, 1.0]] * size, n_cstr=len(simulator.design.sizes), n_doe=size + 2)
    solver.minimize(outputs, max_iters=simulator.left - size - 2, seed=seed)


SOLVERS: dict[str, Callable[[Simulator, int], None]] = {
    solver.__name__: solver for solver in (on_host, ask_and_tell, cobyla, egobox)
}


def success(solver: str, design: Design, kind: str, seed: int, budget: int) -> float:
    """Evaluations per variable until success."""
    simulator = Simulator(design, kind, seed, budget)
    with suppress(Done):
        SOLVERS[solver](simulator, seed)
    return simulator.success


def shares(costs: Any, most: int) -> str:
    return "/".join(f"{100 * np.mean(np.array(costs) <= b):.0f}" for b in BUDGETS if b <= most)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--solver", action="append", choices=[*SOLVERS, "slsqp"])
    parser.add_argument("--kind", action="append", choices=KINDS)
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--budget", type=int, default=max(BUDGETS), choices=BUDGETS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.large:
        solvers = options.solver or large_simulators.SOLVERS
        large_simulators.compare(options.problems, solvers, options.runs)
        return
    options.problems = options.problems or TEN.split()
    kinds, designs = options.kind or KINDS, list(map(Design, options.problems))
    for solver in options.solver or ["on_host", "cobyla"]:
        costs = np.array(
            [
                [
                    [success(solver, d, k, s, options.budget) for s in range(options.runs)]
                    for k in kinds
                ]
                for d in designs
            ]
        )
        named = [*zip(options.problems, costs, strict=True), ("all", costs.swapaxes(0, 1))]
        rows = [[name, *(shares(part, options.budget) for part in each)] for name, each in named]
        show(tables.heading(solver), tables.table(["", *kinds], rows))


if __name__ == "__main__":
    main()
