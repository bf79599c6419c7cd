"""SciPy's arguments in Jade's terms."""

import math
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from jade.compat import searches
from jade.core.box import Box
from jade.core.encoding import encode
from jade.solvers.solver import Solver
from jade.space import Real, check_space
from jade.support.checks import check_number, check_option, check_whole


def space_of(bounds: Any, integrality: Any) -> Real:
    if isinstance(bounds, Bounds):
        bounds = np.stack(np.broadcast_arrays(np.atleast_1d(bounds.lb), bounds.ub), axis=1)
    pairs = np.array(bounds, float)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"bounds must be (min, max) pairs or a Bounds, got shape {pairs.shape}")
    lower, upper = pairs.T
    check_space(Real(lower, upper))
    whole = np.broadcast_to(False if integrality is None else integrality, lower.shape).astype(bool)
    lower, upper = np.where(whole, np.ceil(lower), lower), np.where(whole, np.floor(upper), upper)
    for index in np.flatnonzero(lower > upper):
        raise ValueError(f"variable x[{index}]: the range {pairs[index]} holds no whole number")
    return Real(lower, upper, step=whole.astype(float))


def first_population(space: Real, init: Any, popsize: Any, x0: Any, rng: Any) -> np.ndarray:
    dimension = space.shape[0]
    whole = np.array(space.step) > 0
    if isinstance(init, str):
        check_option("init", init, ["latinhypercube", "sobol", "halton", "random"])
        free = max(1, int(np.sum(space.lower < space.upper)))
        members = max(5, check_whole("popsize", popsize, 1) * free)
        members = 2 ** math.ceil(math.log2(members)) if init == "sobol" else members
        unit = _design(init, members, dimension, rng)
        box = Box(space)
        points = box.decode(box.lower + unit * box.width, np)
    else:
        points = np.array(init, float)
        if points.ndim != 2 or len(points) < 5 or points.shape[1] != dimension:
            raise ValueError(
                f"init must have shape (S, {dimension}) with S > 4, got {points.shape}"
            )
    points = np.clip(points, space.lower, space.upper)
    if x0 is not None:
        encode(Box(Real(space.lower - whole / 2, space.upper + whole / 2)), x0, "x0")
        points[0] = x0
    return np.clip(np.where(whole, np.round(points), points), space.lower, space.upper)


def solver_of(
    members: int, strategy: Any, mutation: Any, recombination: Any, tolerances: tuple[float, float]
) -> Solver[Any]:
    """Jade's adaptive search, unless the user has chosen a part of SciPy's."""
    tolerances = float(tolerances[0]), float(tolerances[1])
    if strategy is None and mutation is None and recombination is None:
        return searches.Adaptive(population_size=members, tolerances=tolerances)
    strategy = "best1bin" if strategy is None or callable(strategy) else strategy
    check_option("strategy", strategy, searches.STRATEGIES)
    factors = np.ravel(np.asarray((0.5, 1) if mutation is None else mutation, float))[:2]
    if not len(factors) or not np.all((factors >= 0) & (factors < 2)):
        raise ValueError(f"mutation must be a number or (min, max) in [0, 2), got {mutation!r}")
    recombination = 0.7 if recombination is None else recombination
    check_number("recombination", recombination, 0, math.inf)
    return searches.Classic(
        population_size=members,
        strategy=strategy,
        scale_factors=(factors.min(), factors.max()),
        crossover_rate=min(float(recombination), 1.0),
        tolerances=tolerances,
    )


def generator(rng: Any, seed: Any) -> np.random.Generator:
    if rng is not None and seed is not None:
        raise TypeError("give rng or seed, not both")
    source = seed if rng is None else rng
    if source is None or isinstance(source, np.random.RandomState):  # SciPy heeds np.random.seed
        source = (source or np.random).randint(2**31, size=4)
    return np.random.default_rng(source)


def _design(kind: str, members: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    if kind in ("sobol", "halton"):
        from scipy.stats import qmc  # slow to import

        return (qmc.Sobol if kind == "sobol" else qmc.Halton)(dimension, rng=rng).random(members)
    unit = rng.random((members, dimension))
    if kind == "random":
        return unit
    return (rng.permuted(np.tile(np.arange(members)[:, None], dimension), axis=0) + unit) / members
