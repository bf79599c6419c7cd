"""The local methods of the default solver and of `Local`, and which of them a model gets.

A method that a model would not use is left out of its schedule, and so is never compiled.
"""

from typing import Any

import numpy as np

from jade.core.parts import Schedule, Traits
from jade.local.evolution_strategy import EvolutionStrategy
from jade.local.feasible_path.path import FEWEST_VARIABLES, FeasiblePath
from jade.local.lagrangian.lagrangian import AugmentedLagrangian
from jade.local.method import Method, Profile, Role
from jade.local.one_solve import OneSolve
from jade.local.portfolio.continuous import InTurn, Portfolio
from jade.local.portfolio.schedule import LocalSolves
from jade.local.portfolio.stopping import StoppingRule
from jade.local.sqp.guarded import GuardedSQP
from jade.local.tabu.discrete import TabuSearch
from jade.local.tabu.mixed import MixedSearch
from jade.local.trust_region.region import TrustRegion

# For continuous variables. Each says which models it suits. Those with one role take turns.
METHODS: list[type[Method[Any]]] = [
    GuardedSQP,
    AugmentedLagrangian,
    EvolutionStrategy,
    FeasiblePath,
    TrustRegion,
]

# Discrete variables of a compiled model. A population settles fewer with more evaluations than
# tabu search takes, but in a small part of the time.
FEWEST_FOR_TABU = 5
FEWEST_FOR_JUMPS = 12  # continuous variables
FIRST_POINTS_OF_A_LARGE_MODEL = 4  # enough to tell which constraints are twins


def first_points_for(dimension: int) -> int:
    """How many points the first local solve needs.

    Surrogates are fitted to them, and need enough to be linear. The method for larger models
    measures its own Jacobian, and has no use for points that are far away.
    """
    return dimension + 2 if dimension < FEWEST_VARIABLES else FIRST_POINTS_OF_A_LARGE_MODEL


def schedule_for(model: Traits, stop_early: bool) -> Schedule | None:
    """`None` if no local method suits the model."""
    profile = Profile.of(model)
    discrete = int(np.sum(model.box.discrete))
    continuous = model.box.dimension - discrete
    portfolio = Portfolio.of(METHODS, profile) if continuous else None
    uses_tabu = profile.dense and discrete >= (1 if model.on_host else FEWEST_FOR_TABU)
    steps_integers = portfolio is not None and discrete > 0 and not uses_tabu
    rule = StoppingRule(steps_integers) if stop_early else None
    if portfolio is None:
        return LocalSolves(TabuSearch(mixed=False), rule=rule) if uses_tabu else None
    return LocalSolves(
        method=MixedSearch(portfolio) if uses_tabu else portfolio,
        rule=rule,
        steps_integers=steps_integers,
        challenges=discrete == 0,
        sweeps=continuous >= FEWEST_FOR_JUMPS,
        measures_noise=profile.dense and not profile.smooth,
    )


def one_solve_for(model: Traits) -> Schedule:
    """The schedule of `Local`. With no population to settle them, discrete variables need tabu."""
    if model.box.discrete.all():
        return OneSolve(TabuSearch(mixed=False), patience=1)
    profile = Profile.of(model)
    methods = _for_one_solve(profile)
    method = methods[0] if len(methods) == 1 else InTurn(methods, profile.exact, profile.workers)
    if model.box.discrete.any() and profile.dense:
        method = MixedSearch(method)
    return OneSolve(method, patience=len(methods))


def _for_one_solve(model: Profile) -> tuple[Method[Any], ...]:
    """A method by gradients, which can confirm an optimum, and one for where they may mislead.

    A large model with no reverse mode suits no method by gradients, as they are dear. With
    no population to fall back on, they are paid for all the same.
    """
    suited = [method for kind in METHODS if (method := kind.for_model(model))]

    def with_role(role: Role) -> list[Method[Any]]:
        return [method for method in suited if method.role == role]

    by_gradients = with_role(Role.GRADIENTS) or [AugmentedLagrangian()]
    by_values = with_role(Role.SURROGATES) or with_role(Role.SAMPLES)
    if not model.exact and FeasiblePath.for_model(model):  # it gets more from dear differences
        return (*by_values, *by_gradients[:1])
    return (*by_gradients[:1], *by_values[:1])
