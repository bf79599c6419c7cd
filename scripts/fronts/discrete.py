"""Fronts of knapsacks, beside the exact ones. It needs neither pymoo nor moocore.

python -m scripts.fronts.discrete
"""

from typing import NamedTuple

import jax
import numpy as np

import jade

BUDGET = 20_000
INSTANCES = 11  # each is solved once, with its number as the key
LEAST, MOST = 10, 100  # of a profit or a weight, which are whole numbers
REFERENCE = 1.1  # of the hypervolume, where the exact front goes from 0 to 1


class Knapsack(NamedTuple):
    profits: np.ndarray  # (2, items)
    weights: np.ndarray  # (items,)
    capacity: int


def half_the_weight(rng: np.random.Generator) -> Knapsack:
    """50 items, drawn as Zitzler and Thiele (1999) do, but with one capacity."""
    numbers = rng.integers(LEAST, MOST + 1, (3, 50))
    return Knapsack(numbers[:2], numbers[2], numbers[2].sum() // 2)


def eight_of_thirty(rng: np.random.Generator) -> Knapsack:
    return Knapsack(rng.integers(LEAST, MOST + 1, (2, 30)), np.ones(30, int), 8)


def model(x, knapsack: Knapsack):
    return -knapsack.profits @ x, knapsack.weights @ x - knapsack.capacity


def exact_front(knapsack: Knapsack) -> np.ndarray:
    """By dynamic programming: the most of the second profit, for each weight and first profit."""
    best = np.full((knapsack.capacity + 1, knapsack.profits[0].sum() + 1), -np.inf, np.float32)
    best[0, 0] = 0
    for first, second, weight in zip(*knapsack.profits, knapsack.weights, strict=True):
        with_the_item = best[:-weight, :-first] + np.float32(second)
        best[weight:, first:] = np.maximum(best[weight:, first:], with_the_item)
    second = best.max(axis=0)[::-1]
    on_front = second > np.append(-np.inf, np.maximum.accumulate(second)[:-1])
    return -np.stack([np.arange(len(second))[::-1], second], axis=1)[on_front]


def hypervolume(fun: np.ndarray, corner: np.ndarray) -> float:
    """For points (P, 2) of which none dominates another, in the order of the first objective."""
    first, second = np.minimum(fun, corner).T
    return np.diff(first, append=corner[0]) @ (corner[1] - second)


def shares(knapsack: Knapsack, key: int) -> list[float]:
    """Of the exact front's hypervolume: from just beyond its worst values, and from no profit."""
    problem = jade.Problem.from_model(model, jade.Integer(np.zeros(len(knapsack.weights)), 1))
    front = jax.device_get(jade.pareto(problem, key, args=(knapsack,), max_evaluations=BUDGET))
    exact = exact_front(knapsack)
    corners = exact.min(axis=0) + REFERENCE * np.ptp(exact, axis=0), np.zeros(2)
    return [hypervolume(front.fun[front.mask], c) / hypervolume(exact, c) for c in corners]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for draw in (half_the_weight, eight_of_thirty):
        runs = [shares(draw(np.random.default_rng(key)), key) for key in range(INSTANCES)]
        for label, column in zip(("from 1.1", "from no profit"), np.transpose(runs), strict=True):
            figures = f"median {np.median(column):.4f}  worst {column.min():.4f}"
            print(f"{draw.__name__:16} {label:15} {figures}")
