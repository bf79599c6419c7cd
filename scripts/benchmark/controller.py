"""The predictive controller of docs/controllers.md, by `jade.Local` and by SciPy's SLSQP.

Jade drives the car. SLSQP then solves the same problems from the same plans, with values and
Jacobians that JAX has compiled, at the loosest tolerance that gets the most of them right.
"""

import json
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import jade
from benchmark.families import TOLERANCE
from benchmark.task import timed

STEPS = 50
HORIZON = 15
TICK = 0.2  # seconds
CRUISE = 2.0  # metres a second
CENTRES = np.array([[4.0, 0.3], [8.0, -0.5], [12.0, 0.4], [16.0, -0.3]])
RADIUS = 1.0

FTOLS = (1e-6, 1e-7, 1e-8, 1e-9, 1e-10)
CALLS = 3  # of which the quickest counts


def move(car: Any, control: Any) -> tuple[Any, Any]:
    _, _, heading, speed = car
    acceleration, curvature = control
    rates = [speed * jnp.cos(heading), speed * jnp.sin(heading), speed * curvature, acceleration]
    car = car + TICK * jnp.array(rates)
    return car, car


def model(plan: Any, car: Any) -> tuple[Any, Any]:
    _, path = jax.lax.scan(move, car, plan)
    off_course = jnp.sum(path[:, 1] ** 2) + jnp.sum((path[:, 3] - CRUISE) ** 2)
    intrusion = RADIUS**2 - jnp.sum((path[:, None, :2] - CENTRES) ** 2, axis=-1)
    return off_course + jnp.sum(plan**2), intrusion


def rows(plan: Any, car: Any) -> Any:
    """The cost of a flat plan, and then its constraints with SciPy's sign."""
    cost, intrusion = model(plan.reshape(HORIZON, 2), car)
    return jnp.concatenate([cost[None], -intrusion.ravel()])


def drive(start: tuple[Any, Any]) -> tuple[Any, ...]:
    """For each step: the car, the plan that it began with, the answer, and its evaluations."""
    limits = np.ones((HORIZON, 2))
    problem = jade.Problem.from_model(model, jade.Real(-limits, limits))

    def control(carry: tuple[Any, Any], _: None) -> tuple[Any, Any]:
        car, plan = carry
        result = jade.minimize(problem, 0, args=(car,), x0=plan, solver=jade.Local())
        shifted = jnp.concatenate([result.x[1:], result.x[-1:]])
        return (move(car, result.x[0])[0], shifted), (car, plan, result.x, result.nfev)

    return jax.lax.scan(control, start, length=STEPS)[1]


def slsqp(values: Any, jacobian: Any, ftol: float, car: np.ndarray, plan: np.ndarray) -> Any:
    def once_a_point(function: Any) -> Callable[[np.ndarray], np.ndarray]:
        """SciPy asks for the objective and for the constraints apart."""
        cached = lru_cache(1)(lambda data: np.array(function(np.frombuffer(data), car)))
        return lambda x: cached(x.tobytes())

    at = once_a_point(values)
    slopes = once_a_point(jacobian)
    return minimize(
        lambda x: at(x)[0],
        plan.ravel(),
        jac=lambda x: slopes(x)[0],
        method="SLSQP",
        bounds=[(-1, 1)] * plan.size,
        constraints={"type": "ineq", "fun": lambda x: at(x)[1:], "jac": lambda x: slopes(x)[1:]},
        options={"ftol": ftol, "maxiter": 300},
    )


def measure() -> dict[str, dict[str, Any]]:
    start = np.array([0, 0, 0, CRUISE]), np.zeros((HORIZON, 2))
    driving, _, jades_compiling = timed(_compiled, drive, start)
    (cars, plans, answers, nfev), jades_seconds = _quickest(lambda: jax.device_get(driving(start)))

    example = plans[0].ravel(), cars[0]
    functions = rows, jax.jacfwd(rows)
    (values, jacobian), _, compiling = timed(lambda: [_compiled(f, *example) for f in functions])

    def with_scipy(ftol: float) -> list[Any]:
        return list(map(partial(slsqp, values, jacobian, ftol), cars, plans))

    def costs_of(answers: Any) -> np.ndarray:
        found = np.array([values(x.ravel(), car) for x, car in zip(answers, cars, strict=True)])
        return np.where(found[:, 1:].min(axis=1) >= -TOLERANCE, found[:, 0], np.inf)

    jades_costs = costs_of(answers)
    costs = {ftol: costs_of([found.x for found in with_scipy(ftol)]) for ftol in FTOLS}
    enough = (1 + TOLERANCE) * np.minimum(jades_costs, costs[min(FTOLS)])
    ftol = max(FTOLS, key=lambda ftol: np.sum(costs[ftol] <= enough))
    results, seconds = _quickest(partial(with_scipy, ftol))
    return {
        "Jade": {
            "seconds_a_step": jades_seconds / STEPS,
            "iterations": float(nfev.mean()) / (plans[0].size + 1),  # a Jacobian and a value each
            "right": float(np.mean(jades_costs <= enough)),
            "cost": float(jades_costs.sum()),
            "compile_seconds": jades_compiling,
        },
        "SLSQP": {
            "seconds_a_step": seconds / STEPS,
            "iterations": float(np.mean([found.njev for found in results])),
            "right": float(np.mean(costs[ftol] <= enough)),
            "cost": float(costs[ftol].sum()),
            "compile_seconds": compiling,
            "ftol": ftol,
        },
    }


def _compiled(function: Callable[..., Any], *example: Any) -> Any:
    return jax.jit(function).lower(*example).compile()


def _quickest(function: Callable[[], Any]) -> tuple[Any, float]:
    """Its result, and the seconds of processor time."""
    calls = [timed(function) for _ in range(CALLS)]
    return calls[0][0], min(used for *_, used in calls)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("\n" + json.dumps(measure()))
