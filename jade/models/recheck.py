"""Whether values that were stored are still those of the model.

One call settles it for a model that repeats itself. After a difference, further calls measure the
noise of each value by itself, as its standard deviation s about its mean m. The difference is noise
if |stored - m| <= margin * s. The rule and its numbers are Jade's own.
"""

from collections.abc import Callable

import numpy as np

# A count may come out the same several times by chance, so it takes this many calls to refuse.
MOST_CALLS = 12
MOST_FAILURES = 4  # calls that may fail by mishap before the first that works

# The margins, in standard deviations. The stored point is the best of many, so its noise was
# probably lucky by two to four of them.
EARLY_MARGIN = 4  # within this, no more calls are made
LAST_MARGIN = 8  # after the last call; it allows for an estimate of s that is too low


def changed(
    stored: np.ndarray,
    call: Callable[[], np.ndarray],
    tolerance: float,
    sizes: np.ndarray,
    names: list[str],
) -> tuple[np.ndarray, str | None]:
    """Return the values to go on with, and what differs, if anything does.

    `call` gives the model's values, or none if it fails. `sizes` is how large each usually is.
    """
    fresh = _first_that_works(call)
    if len(fresh) != len(stored):
        found = f"gives {len(fresh)} values, not {len(stored)}" if len(fresh) else "fails"
        return stored, f"the model now {found}"
    if _gaps(stored, fresh, sizes).max() <= tolerance:
        return fresh, None
    samples = [fresh]

    def unexplained(margin: float) -> np.ndarray:
        repeated = (_gaps(stored, np.array(samples), sizes) <= tolerance).any(axis=0)
        return ~repeated & ~_within_noise(stored, np.array(samples), margin)

    for _ in range(MOST_CALLS - 1):
        if len(sample := call()) == len(stored):
            samples.append(sample)
        if not unexplained(EARLY_MARGIN).any():
            return stored, None
    if not (differs := unexplained(LAST_MARGIN)).any():
        return stored, None
    row = int(np.argmax(np.where(differs, _gaps(stored, fresh, sizes), -1)))
    name = ["the objective", *names][row]
    return stored, f"{name} was {stored[row]:.10g}, and is now {fresh[row]:.10g}"


def typical_sizes(rows: list[np.ndarray], count: int) -> np.ndarray:
    table = abs(np.array([row for row in rows if len(row) == count]).reshape(-1, count))
    return np.median(np.nan_to_num(table, posinf=0), axis=0) if len(table) else np.zeros(count)


def _first_that_works(call: Callable[[], np.ndarray]) -> np.ndarray:
    for _ in range(MOST_FAILURES):
        if len(values := call()):
            break
    return values


def _within_noise(stored: np.ndarray, samples: np.ndarray, margin: float) -> np.ndarray:
    """For each value, whether its finite samples (calls, values) scatter as far as the stored."""
    within = np.zeros(len(stored), bool)
    for index, column in enumerate(samples.T):
        finite = column[np.isfinite(column)]
        if len(finite) > 1 and finite.min() < finite.max():
            within[index] = abs(stored[index] - finite.mean()) <= margin * finite.std(ddof=1)
    return within


def _gaps(a: np.ndarray, b: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    same = (a == b) | (np.isnan(a) & np.isnan(b))
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = np.maximum(np.maximum(abs(a), abs(b)), sizes)  # an active constraint is near 0
        return np.where(same, 0, np.nan_to_num(abs(a - b) / scale, nan=np.inf))
