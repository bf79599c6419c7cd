"""One point dominates another if it is no worse in any objective, and better in some."""

from typing import Any

import numpy as np

from jade.support.xla import rows_of


def no_worse(fun: Any) -> Any:
    """For objectives (M, P): whether point i is no worse than point j in any, (P, P)."""
    holds: Any = True
    for row in fun if isinstance(fun, np.ndarray) else rows_of(fun):
        holds &= row[:, None] <= row[None]
    return holds


def places(fun: np.ndarray, feasible: np.ndarray) -> np.ndarray:
    """On the host, number the points of the front so that any first few are spread over it.

    The other points all come last.
    """
    left = np.flatnonzero(feasible & np.isfinite(fun).all(axis=0))
    front = []
    left = left[np.lexsort(fun[:, left])]
    while len(left):  # in this order, none dominates one before it
        front.append(left[0])
        left = left[(fun[:, left] < fun[:, left[:1]]).any(axis=0)]
    place = np.full(len(feasible), len(feasible))
    found = fun[:, front]
    if front:
        z = found / np.maximum(
            np.ptp(found, axis=1, keepdims=True), np.finfo(fun.dtype).tiny ** 0.5
        )
        # The ends come first, and then each time the point that is farthest from those picked.
        ends = list(dict.fromkeys(found.argmin(axis=1)))
        room = np.full(len(front), np.inf)
        for count in range(len(front)):
            pick = ends[count] if count < len(ends) else room.argmax()
            room = np.minimum(room, abs(z - z[:, pick, None]).sum(axis=0))
            place[front[pick]] = count
            room[pick] = -1  # so that it is not picked again
    return place
