"""The peers outside JAX. Each does one run, and stops at the task's target if it has one."""

from typing import Any

import numpy as np

from benchmark.task import Outcome, Task


def scipy_de(task: Task, seed: int, strategy: str = "best1bin") -> Outcome:
    from scipy.optimize import NonlinearConstraint, differential_evolution

    def reached(intermediate_result: Any) -> bool:
        return intermediate_result.fun <= task.target

    rng = np.random.default_rng(seed)
    result = differential_evolution(
        task.objective,
        task.bounds,
        strategy=strategy,
        constraints=NonlinearConstraint(task.inequality, -np.inf, 0),
        init=rng.uniform(task.lower, task.upper, (task.members, len(task.lower))),
        maxiter=task.budget // task.members - 1,
        recombination=0.9,
        tol=0,
        atol=-1,
        polish=False,
        vectorized=True,
        updating="deferred",
        callback=reached if np.isfinite(task.target) else None,
        rng=rng,
    )
    return Outcome([task.value(result.x)], (result.nit + 1) * task.members)


def slsqp(task: Task, seed: int) -> Outcome:
    """From one random start after another, in the unit box and with scaled functions."""
    from scipy.optimize import minimize

    rng, width = np.random.default_rng(seed), task.upper - task.lower
    sample = rng.uniform(task.lower, task.upper, (task.members, len(width))).T
    size, sizes = np.median(abs(task.objective(sample))), np.median(abs(task.inequality(sample)), 1)
    best, evaluations = np.inf, task.members
    while best > task.target and evaluations < task.budget:
        result = minimize(
            lambda u: task.objective(task.lower + u * width) / size,
            rng.random(len(width)),
            method="SLSQP",
            bounds=[(0, 1)] * len(width),
            # The margin makes its answers strictly feasible, as all others must be.
            constraints={
                "type": "ineq",
                "fun": lambda u: -task.inequality(task.lower + u * width) / sizes - 1e-11,
            },
            options={"ftol": 1e-12, "maxiter": 200},
        )
        best = min(best, task.value(task.lower + result.x * width))
        evaluations += result.nfev
    return Outcome([best], evaluations)


def pymoo_de(task: Task, seed: int) -> Outcome:
    from pymoo.algorithms.soo.nonconvex.de import DE
    from pymoo.core.problem import Problem

    class Design(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **more: Any) -> None:
            out["F"], out["G"] = task.objective(x.T), task.inequality(x.T).T

    count = len(task.inequality(task.upper))
    problem = Design(n_var=len(task.lower), n_ieq_constr=count, xl=task.lower, xu=task.upper)
    algorithm = DE(pop_size=task.members, variant="DE/rand/1/bin", CR=0.9, F=0.5)
    algorithm.setup(problem, termination=("n_eval", task.budget), seed=seed)
    best = np.inf
    while best > task.target and algorithm.has_next():
        algorithm.next()
        best = task.value(algorithm.opt[0].X)
    return Outcome([best], algorithm.evaluator.n_eval)


def pygmo_de(task: Task, seed: int) -> Outcome:
    import pygmo

    class Design:
        def fitness(self, x: np.ndarray) -> list[float]:
            violation = sum(g for g in task.inequality(x).tolist() if not g <= 0)
            return [min(1e300, 1e7 + violation) if violation else task.objective(x)]

        def get_bounds(self) -> tuple[np.ndarray, np.ndarray]:
            return task.lower, task.upper

    population = _evolve(pygmo.problem(Design()), task, seed, 10)
    return Outcome([task.value(population.champion_x)], population.problem.get_fevals())


def pygmo_built_in(task: Task, seed: int) -> Outcome:
    """All in C++: g04, the twin of Himmelblau's problem, with pagmo's own penalty."""
    import pygmo

    problem = pygmo.problem(pygmo.unconstrain(pygmo.cec2006(4), "kuri"))
    population = _evolve(problem, task, seed, task.budget // task.members - 1)
    return Outcome([population.champion_f[0]], population.problem.get_fevals())


def _evolve(problem: Any, task: Task, seed: int, stride: int) -> Any:
    import pygmo

    rand1bin = pygmo.de(stride, F=0.5, CR=0.9, variant=7, ftol=0, xtol=0, seed=seed)
    algorithm = pygmo.algorithm(rand1bin)
    population = pygmo.population(problem, task.members, seed=seed)
    while population.champion_f[0] > task.target and population.problem.get_fevals() < task.budget:
        population = algorithm.evolve(population)
    return population


def minion(task: Task, seed: int, algorithm: str = "LSHADE", **options: Any) -> Outcome:
    import minionpy

    best, evaluations = np.inf, 0

    def batch(points: Any, data: Any = None) -> list[float]:
        nonlocal best, evaluations
        values = task.penalised(np.array(points).T)
        best, evaluations = min(best, values.min()), evaluations + len(values)
        return values.tolist()

    minionpy.Minimizer(
        batch,
        task.bounds,
        algo=algorithm,
        maxevals=task.budget,
        callback=(lambda _: bool(best <= task.target)) if np.isfinite(task.target) else None,
        seed=seed,
        options={"population_size": task.members, "x_tol": -1.0, "f_tol": -1.0, **options},
    ).optimize()
    return Outcome([best if best < 1e7 else np.inf], evaluations)
