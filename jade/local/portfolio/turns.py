"""The moments at which local solves have a turn: the opening, some generations, and the end."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jade.core.parts import Run
from jade.local.portfolio.account import Account
from jade.operators.population import Population

# Evaluations, up to which local solves follow each other before the first generation.
OPENING_PER_VARIABLE = 150
LONGEST_OPENING = 2_000

LAST_GENERATIONS = 2  # with budget for fewer than these, local solves get all that is left


def so_far(run: Run) -> Array:
    """Turn t comes after generation t(t + 1)/2."""
    return jnp.round(jnp.sqrt(2.0 * run.generation.astype(float)) - 0.5).astype(int)


def is_on_time(run: Run) -> Array:
    turn = so_far(run)
    return (turn > 0) & (turn * (turn + 1) // 2 == run.generation)


def is_opening(run: Run) -> Array:
    longest = min(OPENING_PER_VARIABLE * run.box.dimension, LONGEST_OPENING)
    return (run.generation == 0) & (run.nfev < longest)


def is_ending(run: Run, population: Population[Any]) -> Array:
    return ~run.ledger.affords(LAST_GENERATIONS * _size(population))


def last_chance(run: Run, population: Population[Any], account: Account) -> Array:
    """Whether the best point has had no local solve, and the budget lacks two more turns."""
    generations = 2 * so_far(run) + 4
    return ~run.ledger.affords(generations * _size(population)) & account.unpolished(run)


def _size(population: Population[Any]) -> int:
    return population.members.shape[1]
