"""An `Optimality` as plain text."""

from typing import Any

import jax
import numpy as np

from jade.reports.text import named, printable

ROUGH = 1e-3  # a residual above which prices mean little
_MOST_ROWS = 12

Optimality = Any  # `jade.Optimality`, which imports this module


def describe(found: Optimality) -> str:
    residual = np.asarray(found.residual)
    if residual.ndim:
        count = " x ".join(map(str, residual.shape))
        good = np.sum(residual <= ROUGH)
        return f"Optimality of {count} points, {good} with a residual of at most {ROUGH:g}"
    found = jax.device_get(found)
    meaning = "the slope is cancelled, as at a smooth optimum"
    if not residual <= ROUGH:
        meaning = "not a smooth optimum, so prices are rough"
    inequalities = _flagged(named(found.inequality, "g"), found.active)
    equalities = named(found.equality, "h")
    bounds = _flagged(named(found.bounds, "x"), found.at_bound)
    lines = [
        *_section("active inequalities, with prices", inequalities),
        *_section("equalities, with prices", equalities),
        *_section("variables on a bound, with prices (< 0 lower, > 0 upper)", bounds),
    ]
    ending = "A price is the fall in the objective per unit that a limit is raised."
    if not lines:
        ending = "No constraint is active, and no variable is on a bound."
    return "\n".join(
        ["Optimality", f"  residual  {residual:.2g}: {meaning}", *lines, f"  {ending}"]
    )


def _flagged(prices: list[tuple[str, float]], flags: Any) -> list[tuple[str, float]]:
    return [row for row, (_, is_set) in zip(prices, named(flags, ""), strict=True) if is_set]


def _section(title: str, prices: list[tuple[str, float]]) -> list[str]:
    if not prices:
        return []
    largest = sorted(prices, key=lambda row: -abs(row[1]))[:_MOST_ROWS]
    rows = [(printable(name), price) for name, price in largest]
    width = max(len(name) for name, _ in rows)
    lines = [f"  {title}", *(f"    {name:<{width}}  {price + 0.0:.6g}" for name, price in rows)]
    return lines + [f"    and {len(prices) - _MOST_ROWS:,} more"] * (len(prices) > _MOST_ROWS)
