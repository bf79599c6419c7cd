"""Simulators of 48 to 124 variables, for `scripts/simulators.py --large`.

Each has a feasible start, and reports its constraints as utilisations. A run has 15·D evaluations.
Its score is the per cent of the gap, from that start to the optimum, that its best strictly
feasible point has closed. The optimum is that which SLSQP reaches from the start with exact outputs
and no limit on evaluations, so a run that finds a better valley scores over 100.

COBYLA and SLSQP are SciPy's, in the unit box, with the objective divided by the gap. They come to
the optimum from outside, so they may aim inside each limit by a margin. Each cell has the best of
their settings, chosen after the fact.
"""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from importlib.resources import files
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

import jade
from jade.cli.output import show
from jade.reports import tables

SOLVERS = ["on_host", "slsqp", "cobyla"]
BUDGET = 15  # evaluations per variable
MARKS = (5, BUDGET)  # those at which a run is scored
CASES = {
    "exact": (False, True),
    "five digits": (True, True),
    "five digits, no start": (True, False),
}


class Model(NamedTuple):
    outputs: Callable[[np.ndarray], np.ndarray]  # in the unit box: the cost, then the utilisations
    start: np.ndarray


def panels(size: int = 48) -> Model:
    """A linear mass, against convex limits that each fall with eight thicknesses."""
    rng = np.random.default_rng(0)
    reach = _some_variables(rng, 2 * size // 3, size, 8)
    shares = rng.uniform(0.2, 1, reach.shape)
    powers = rng.uniform(1, 3, size)
    masses = rng.uniform(0.5, 3, size)
    start = np.full(size, 0.7)

    def loads(unit: np.ndarray) -> np.ndarray:
        return np.sum(shares * ((0.3 + 1.7 * unit) ** -powers)[reach], axis=1)

    allowed = loads(start) * rng.uniform(1.1, 2.5, len(reach))
    return Model(lambda unit: np.append(masses @ (0.3 + 1.7 * unit), loads(unit) / allowed), start)


def truss(size: int = 50) -> Model:
    """The 200-bar truss, with a continuous area for each four bars and a limit on each bar."""
    layout = json.loads(files("jade.problems.trusses").joinpath("truss200.json").read_text("utf-8"))
    nodes = np.array(layout["nodes"], float)
    bars = np.concatenate(layout["groups"])
    spans = nodes[bars[:, 1]] - nodes[bars[:, 0]]
    lengths = np.linalg.norm(spans, axis=1)
    ends = np.eye(len(nodes))[bars[:, 1]] - np.eye(len(nodes))[bars[:, 0]]
    free = np.ones(nodes.shape, bool)
    free[layout["fixed_nodes"]] = False
    strains = (ends[:, :, None] * (spans / lengths[:, None] ** 2)[:, None])[:, free]
    loads = np.zeros((len(layout["load_cases"]), *nodes.shape))
    for case, forces in zip(loads, layout["load_cases"], strict=True):
        for node, force in forces:
            case[node] += force

    def outputs(unit: np.ndarray) -> np.ndarray:
        volumes = (0.1 + 19.9 * unit)[np.arange(len(bars)) * size // len(bars)] * lengths
        stiffness = cho_factor(strains.T * volumes @ strains)
        stresses = abs(strains @ cho_solve(stiffness, loads[:, free].T)).max(axis=1)
        return np.append(layout["density"] * volumes.sum(), stresses / layout["stress_limit"])

    return Model(outputs, np.full(size, 0.8))


def cantilever(size: int = 100) -> Model:
    """The stepped cantilever of `jade.problems`."""
    arm = np.linspace(500, 0, size // 2 + 1)
    bend = 0.01 * (arm[:-1] ** 3 - arm[1:] ** 3)

    def outputs(unit: np.ndarray) -> np.ndarray:
        width = 1 + 4 * unit[: size // 2]
        height = 5 + 95 * unit[size // 2 :]
        stress = 3e5 * arm[:-1] / (width * height**2)
        deflection = np.sum(bend / (width * height**3))
        volume = 1000 / size * width @ height
        return np.hstack([volume, stress / 14_000, height / width / 20, deflection / 2.5])

    return Model(outputs, np.repeat([0.85, 0.7], size // 2))


def kriging(size: int = 124) -> Model:
    """A linear mass, against limits that are a trend plus Gaussian bumps in 30 variables each."""
    rng = np.random.default_rng(1)
    reach = _some_variables(rng, size // 2 + 6, size, min(30, size))
    centres = rng.random((len(reach), 25, reach.shape[1]))
    heights = rng.normal(0, 0.25, centres.shape[:2])
    sharpness = rng.lognormal(0, 1.2, reach.shape)
    sharpness *= 9 / sharpness.sum(axis=1, keepdims=True)
    trend = rng.normal(-0.2, 0.25, reach.shape) * sharpness**0.5
    masses = rng.lognormal(0, 0.9, size)
    start = rng.uniform(0.2, 0.9, size)

    def responses(unit: np.ndarray) -> np.ndarray:
        distances = (unit[reach][:, None] - centres) ** 2 @ sharpness[:, :, None]
        return np.sum(trend * unit[reach], 1) + np.sum(heights * np.exp(-distances[..., 0]), 1)

    allowed = responses(start) + rng.uniform(0, 0.15, len(reach))
    return Model(lambda unit: np.append(size + masses @ unit, 1 + responses(unit) - allowed), start)


MODELS = {model.__name__: model for model in (panels, truss, cantilever, kriging)}


def _some_variables(rng: np.random.Generator, limits: int, size: int, each: int) -> np.ndarray:
    return np.array([rng.choice(size, each, replace=False) for _ in range(limits)])


class Spent(Exception):
    pass


class Recorder:
    """One run's view of a model. It notes the best feasible cost after each evaluation."""

    def __init__(self, model: Model, rounded: bool, budget: float) -> None:
        self.model = model
        self.rounded = rounded
        self.budget = budget
        self.best = [np.inf]

    def __call__(self, unit: np.ndarray) -> np.ndarray:
        if len(self.best) > self.budget:
            raise Spent
        values = self.model.outputs(np.clip(unit, 0, 1))
        if self.rounded:
            values = np.array([float(f"{value:.4e}") for value in values])
        self.best.append(min(self.best[-1], values[0] if values[1:].max() <= 1 else np.inf))
        return values


Solve = Callable[[Recorder, np.ndarray | None, int, float], Any]  # with x0, a seed and the gap


def by_jade(recorder: Recorder, x0: np.ndarray | None, seed: int, gap: float) -> None:
    def model(unit: np.ndarray) -> tuple[float, np.ndarray]:
        values = recorder(unit)
        return values[0], values[1:] - 1

    problem = jade.Problem.from_model(model, jade.Real(0 * recorder.model.start, 1)).on_host()
    jade.minimize(problem, seed, x0=x0, max_evaluations=int(recorder.budget))


def by_scipy(
    method: str,
    margin: float,
    options: dict[str, float],
    recorder: Recorder,
    x0: np.ndarray | None,
    seed: int,
    gap: float,
) -> Any:
    size = len(recorder.model.start)
    at = lru_cache(2 * size)(lambda unit: recorder(np.frombuffer(unit)))
    with suppress(Spent):
        return minimize(
            lambda unit: at(unit.tobytes())[0] / gap,
            np.random.default_rng(seed).random(size) if x0 is None else x0,
            method=method,
            bounds=[(0, 1)] * size,
            constraints={"type": "ineq", "fun": lambda unit: 1 - margin - at(unit.tobytes())[1:]},
            tol=1e-9,
            options={"maxiter": 100 * size, **options},
        )


def settings_of(solver: str, rounded: bool) -> Iterator[Solve]:
    if solver == "on_host":
        yield by_jade
    elif solver == "slsqp":
        for margin, step in product((1e-3, 1e-2, 3e-2), (0.01, 0.05) if rounded else (1e-7,)):
            yield partial(by_scipy, "SLSQP", margin, {"eps": step})
    elif solver == "cobyla":
        for radius in (0.1, 0.3):
            yield partial(by_scipy, "COBYLA", 1e-2, {"rhobeg": radius})
    else:
        raise SystemExit(f"with --large, the solvers are {', '.join(SOLVERS)}")


def optimum_of(model: Model) -> float:
    scale = model.outputs(model.start)[0] / 10
    exact = Recorder(model, rounded=False, budget=np.inf)
    return float(by_scipy("SLSQP", 0, {"eps": 1e-7}, exact, model.start, 0, scale).fun * scale)


def closed(model: Model, optimum: float, solve: Solve, case: str, seed: int) -> np.ndarray:
    """The per cent of the gap at each mark, which is −∞ while no point is feasible."""
    rounded, has_start = CASES[case]
    size = len(model.start)
    first = model.outputs(model.start)[0]
    recorder = Recorder(model, rounded, BUDGET * size)
    solve(recorder, model.start if has_start else None, seed, first - optimum)
    best = np.array([recorder.best[: mark * size + 1][-1] for mark in MARKS])
    return 100 * (first - best) / (first - optimum)


def cell(model: Model, optimum: float, solver: str, case: str, runs: int) -> str:
    """The median of the runs. From the start, one run stands for all."""
    rounded, has_start = CASES[case]
    seeds = range(1 if has_start else runs)
    medians = [
        np.median([closed(model, optimum, solve, case, seed) for seed in seeds], axis=0)
        for solve in settings_of(solver, rounded)
    ]
    return " / ".join(f"{x:.1f}" if x > -np.inf else "none" for x in np.max(medians, axis=0))


def compare(names: list[str], solvers: list[str], runs: int) -> None:
    for name in names or MODELS:
        model = MODELS[name]()
        optimum = optimum_of(model)
        rows = [[s, *(cell(model, optimum, s, case, runs) for case in CASES)] for s in solvers]
        limits = len(model.outputs(model.start)) - 1
        title = f"{name}: {len(model.start)} variables, {limits} limits"
        show(tables.heading(title), tables.table(["", *CASES], rows))
