"""Families of problems that differ in one number, with right answers that owe nothing to Jade.

Their functions take a sequence of scalars, the case's number, and `xp`: NumPy, jax.numpy or CasADi.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

TOLERANCE = 1e-6  # of a right answer: relative in the objective, and in each scaled constraint
ROUNDING = 1e-12  # by which an answer on the edge of that tolerance may pass it
SAMPLE = 200  # random points, from which the typical size of each function is taken


def _none(x: Any, case: Any, xp: Any) -> list[Any]:
    return []


@dataclass(frozen=True)
class Family:
    cases: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray  # of a peer's one local solve, in the unit box
    least: Callable[[float], float]  # the right objective of a case
    objective: Callable[..., Any]
    inequality: Callable[..., list[Any]] = _none
    equality: Callable[..., list[Any]] = _none  # of about unit size, so they need no scaling

    def problem(self) -> Any:
        """For Jade, which gets the functions unscaled."""
        import jax.numpy as jnp

        import jade

        def stacked(function: Callable[..., list[Any]]) -> Any:
            return None if function is _none else lambda x, case: jnp.stack(function(x, case, jnp))

        return jade.Problem(
            objective=lambda x, case: self.objective(x, case, jnp),
            space=jade.Real(self.lower, self.upper),
            inequality=stacked(self.inequality),
            equality=stacked(self.equality),
        )

    def from_unit(self, unit: Any) -> Any:
        return self.lower + unit * (self.upper - self.lower)

    @cached_property
    def sizes(self) -> tuple[float, np.ndarray]:
        """The typical size of the objective and of each inequality, by which peers divide them."""
        points = self.from_unit(np.random.default_rng(0).random((SAMPLE, len(self.lower))))
        case = np.median(self.cases)
        objectives = [self.objective(x, case, np) for x in points]
        inequalities = [self.inequality(x, case, np) for x in points]
        return np.median(np.abs(objectives)), np.median(np.abs(inequalities), axis=0)

    def violation(self, x: np.ndarray, case: float) -> float:
        excess = np.array(self.inequality(x, case, np)) / self.sizes[1]
        outside = np.maximum(self.lower - x, x - self.upper)
        return np.max([*excess, *np.abs(self.equality(x, case, np)), *outside])

    def is_right(self, x: Any, case: float, least: float) -> bool:
        x = np.asarray(x, float)
        feasible = self.violation(x, case) <= TOLERANCE + ROUNDING
        return bool(feasible and self.objective(x, case, np) <= least + TOLERANCE * abs(least))

    def slsqp(self, case: float, start: np.ndarray, ftol: float) -> np.ndarray:
        """SciPy's SLSQP in the unit box, on scaled functions, by finite differences."""
        from scipy.optimize import minimize

        size, sizes = self.sizes

        def at(function: Callable[..., Any], unit: np.ndarray) -> Any:
            return function(self.from_unit(unit).tolist(), case, np)

        constraints = []
        if self.inequality is not _none:
            constraints += [{"type": "ineq", "fun": lambda u: at(self.inequality, u) / -sizes}]
        if self.equality is not _none:
            constraints += [{"type": "eq", "fun": lambda u: at(self.equality, u)}]
        found = minimize(
            lambda u: at(self.objective, u) / size,
            start,
            method="SLSQP",
            bounds=[(0, 1)] * len(start),
            constraints=constraints,
            options={"ftol": ftol, "maxiter": 200},
        )
        return self.from_unit(found.x)


# Welded beams, by their loads in pounds.

LENGTH = 14.0  # inches
YOUNG = 30e6  # the moduli, in psi
SHEAR = 12e6
BEAM_STARTS = 3  # that must end feasible, for the right answer of one case
MOST_BEAM_STARTS = 30


def _beam_cost(x: Any, load: Any, xp: Any) -> Any:
    weld, seam, height, width = x
    return 1.10471 * weld**2 * seam + 0.04811 * height * width * (LENGTH + seam)


def _beam_limits(x: Any, load: Any, xp: Any) -> list[Any]:
    weld, seam, height, width = x
    reach = (weld + height) / 2
    radius = xp.sqrt(seam**2 / 4 + reach**2)
    inertia = 2**0.5 * weld * seam * (seam**2 / 12 + reach**2)
    direct = load / (2**0.5 * weld * seam)
    torsion = load * (LENGTH + seam / 2) * radius / inertia
    shear = xp.sqrt(direct**2 + direct * torsion * seam / radius + torsion**2)
    stiffness = 4.013 * (YOUNG * SHEAR) ** 0.5 * height * width**3 / (6 * LENGTH**2)
    buckling = stiffness * (1 - height / (2 * LENGTH) * (YOUNG / (4 * SHEAR)) ** 0.5)
    return [
        shear - 13_600,
        6 * load * LENGTH / (width * height**2) - 30_000,
        weld - width,
        0.10471 * weld**2 + 0.04811 * height * width * (LENGTH + seam) - 5,
        0.125 - weld,
        4 * load * LENGTH**3 / (YOUNG * height**3 * width) - 0.25,
        load - buckling,
    ]


def _cheapest_beam(load: float) -> float:
    """The best of a multistart."""
    costs = []
    for start in np.random.default_rng(round(load)).random((MOST_BEAM_STARTS, 4)):
        x = BEAMS.slsqp(load, start, ftol=1e-12)
        if BEAMS.violation(x, load) < 1e-10:
            costs.append(_beam_cost(x, load, np))
        if len(costs) == BEAM_STARTS:
            break
    return min(costs)


BEAMS = Family(
    cases=np.linspace(2_000, 10_000, 1000),
    lower=np.full(4, 0.1),
    upper=np.array([2.0, 10, 10, 2]),
    start=np.full(4, 0.5),
    least=_cheapest_beam,
    objective=_beam_cost,
    inequality=_beam_limits,
)

# Hanging chains of unit links, by their spans. The variables are the angles of the links.

LINKS = 6


def _chain_energy(angles: Any, span: Any, xp: Any) -> Any:
    """The sum of the heights of the links' middles."""
    return sum((LINKS - link - 0.5) * xp.sin(angle) for link, angle in enumerate(angles))


def _chain_gap(angles: Any, span: Any, xp: Any) -> list[Any]:
    """From the chain's far end to its hook."""
    return [sum(map(xp.cos, angles)) - span, sum(map(xp.sin, angles))]


def _lowest_chain(span: float) -> float:
    """In equilibrium a link's slope is the weight between it and the middle, over the tension."""
    from scipy.optimize import brentq

    def angles(tension: float) -> np.ndarray:
        return np.arctan((np.arange(LINKS) - (LINKS - 1) / 2) / tension)

    tension = brentq(lambda tension: np.cos(angles(tension)).sum() - span, 1e-3, 1e3)
    return _chain_energy(angles(tension), span, np)


CHAINS = Family(
    cases=np.linspace(3, 5.5, 1000),
    lower=np.full(LINKS, -1.5),
    upper=np.full(LINKS, 1.5),
    start=np.linspace(0.3, 0.7, LINKS),  # sagging, since a straight chain is a singular point
    least=_lowest_chain,
    objective=_chain_energy,
    equality=_chain_gap,
)

# Rastrigin's function, with some 10,000 local optima, by how far it is shifted along a line. A
# constraint cuts off the bottom of the deepest well.

SHIFT = (1.0, -0.7, 0.4, -1.3)
CUT = 0.1  # the least sum of the offsets from that bottom


def _offsets(x: Any, shift: Any) -> list[Any]:
    return [each - shift * pace for each, pace in zip(x, SHIFT, strict=True)]


def _wells(x: Any, shift: Any, xp: Any) -> Any:
    return sum(d**2 + 10 - 10 * xp.cos(2 * np.pi * d) for d in _offsets(x, shift))


def _cut(x: Any, shift: Any, xp: Any) -> list[Any]:
    return [CUT - sum(_offsets(x, shift))]


def _deepest_well(shift: float) -> float:
    """That well is convex and symmetric, so the offsets are equal. It gives 0.5, and others 1."""
    return _wells(np.full(len(SHIFT), CUT / len(SHIFT)), 0, np)


WELLS = Family(
    cases=np.linspace(-3, 3, 200),
    lower=np.full(len(SHIFT), -5.12),
    upper=np.full(len(SHIFT), 5.12),
    start=np.full(len(SHIFT), 0.5),
    least=_deepest_well,
    objective=_wells,
    inequality=_cut,
)

FAMILIES = {"beams": BEAMS, "chains": CHAINS, "wells": WELLS}
