"""The history of a run: its best point, as its count of evaluations passes each of 128 marks."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.ledger import Ledger
from jade.core.parts import Search
from jade.drivers.steps import State
from jade.result import History
from jade.support.trees import namespace

ROWS = 128


class Runs(NamedTuple):
    """Runs under way. Every leaf has a leading axis of runs."""

    states: State
    history: History


def marks_of(search: Search[Any], box: Box, budget: Array) -> Array:
    """Close together at first, then wider apart. The last is never passed."""
    xp = namespace(budget)
    gaps = ROWS - 1
    row = np.arange(ROWS)
    first = search.shape(box.dimension)[1]
    rest = xp.maximum(budget - first, 0)
    unit = xp.clip(rest // gaps, 1, search.cost(box))
    extra = xp.maximum(rest // unit - gaps, 0)  # beyond one unit a row; spread as row², exactly
    units = row + extra // gaps**2 * row**2 + extra % gaps**2 * row**2 // gaps**2
    never = np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
    return xp.where(row < gaps, first + unit * units, never)


def first_history(ledger: Ledger) -> History:
    """Every row holds the present."""
    return History._make(now[..., None].repeat(ROWS, -1) for now in ledger.moment())


def record(history: History, now: History, marks: Array | np.ndarray) -> History:
    """Write the present into each row that has not reached its mark."""
    xp = namespace((history, now))
    open_ = history.nfev < marks.reshape((1,) * now.nfev.ndim + (-1,))
    return History._make(
        xp.where(open_, new[..., None], old) for new, old in zip(now, history, strict=True)
    )
