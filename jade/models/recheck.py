"""Whether values that were stored are still those of the model, judged by calling it again.

One call a point settles it for a model that repeats itself. After a difference, further calls
measure the noise of each value by itself, as its standard deviation s about its mean m. The
difference is noise if |stored - m| <= margin * s. A value that does not scatter at this point, as a
rare count may not, takes the largest s of the other points. The rule and its numbers are Jade's.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from jade.core.constraints import Constraints
from jade.models.host.host_model import HostModel

# A count may come out the same several times by chance, so it takes this many calls to refuse.
MOST_CALLS = 12
MOST_FAILURES = 4  # calls that may fail by mishap before the first that works
MOST_DOUBTS = 3  # points with an unexplained difference, at which no others are tried

# The margins, in standard deviations. The stored point is the best of many, so its noise was
# probably lucky by two to four of them.
EARLY_MARGIN = 4  # within this, no more calls are made
LAST_MARGIN = 8  # after the last call; it allows for an estimate of s that is too low

# A front is checked at a share of the stored points, within these limits.
SHARE_OF_A_FRONT = 0.05
FEWEST_OF_A_FRONT = 5
MOST_OF_A_FRONT = 32


@dataclass
class Recheck:
    """The stored values of one point, and those that the model gives there now."""

    stored: np.ndarray  # (values,)
    call: Callable[[], np.ndarray]  # gives the model's values, or none if it fails
    tolerance: float  # the relative difference that counts as none
    sizes: np.ndarray  # (values,): how large each usually is
    samples: list[np.ndarray] = field(default_factory=list)  # of the calls that worked

    def measure(self, noise_elsewhere: np.ndarray, attempts: int) -> None:
        """Call the model until nothing is left unexplained, or the calls are spent."""
        for _ in range(attempts):
            if len(first := self.call()):
                break
        self.samples = [first]
        if len(first) != len(self.stored):
            return
        for _ in range(MOST_CALLS - 1):
            if not self._unexplained(noise_elsewhere, EARLY_MARGIN).any():
                return
            if len(sample := self.call()) == len(first):
                self.samples.append(sample)

    @property
    def values(self) -> np.ndarray:
        """Those to go on with: the model's own, unless it is noisy."""
        return self.samples[0] if len(self.samples) == 1 else self.stored

    @property
    def noise(self) -> np.ndarray:
        """The standard deviation of each value's finite samples, or 0."""
        if len(self.samples) < 2:
            return np.zeros(len(self.stored))
        return np.array([c.std(ddof=1) if len(set(c)) > 1 else 0 for c in self._finite_columns()])

    def change(self, noise_elsewhere: np.ndarray, names: list[str]) -> str | None:
        """Say what differs, if anything does. `names` are those of the values after the first."""
        first = self.samples[0]
        if not len(first):
            return "the model now fails"
        if len(first) != len(self.stored):
            return f"the model now gives {len(first)} values, not {len(self.stored)}"
        if not (differs := self._unexplained(noise_elsewhere, LAST_MARGIN)).any():
            return None
        row = int(np.argmax(np.where(differs, _gaps(self.stored, first, self.sizes), -1)))
        name = ["the objective", *names][row]
        return f"{name} was {self.stored[row]:.10g}, and is now {first[row]:.10g}"

    def _unexplained(self, noise_elsewhere: np.ndarray, margin: float) -> np.ndarray:
        """For each value, whether it has neither come again nor lies within the noise."""
        gaps = _gaps(self.stored, np.array(self.samples), self.sizes)
        repeated = np.asarray((gaps <= self.tolerance).any(axis=0))
        if len(self.samples) < 2 or repeated.all():
            return ~repeated
        mean = np.array([c.mean() if len(c) else np.nan for c in self._finite_columns()])
        noise = np.where(self.noise > 0, self.noise, noise_elsewhere)
        return ~repeated & ~(abs(self.stored - mean) <= margin * noise)

    def _finite_columns(self) -> list[np.ndarray]:
        return [column[np.isfinite(column)] for column in np.array(self.samples).T]


def first_change(points: list[Recheck], names: list[str]) -> tuple[int, str] | None:
    """Return the index of a point at which the model has changed, and what differs there."""
    noise = np.zeros(len(points[0].stored))
    attempts = MOST_FAILURES if len(points) == 1 else MOST_CALLS  # many points meet more mishaps
    doubts: list[tuple[int, str]] = []
    for index, point in enumerate(points):
        point.measure(noise, attempts)
        noise = np.maximum(noise, point.noise)
        in_doubt = [*(earlier for earlier, _ in doubts), index]
        doubts = [(k, change) for k in in_doubt if (change := points[k].change(noise, names))]
        if len(doubts) == MOST_DOUBTS:
            break
    return doubts[0] if doubts else None


class FreshValues:
    """Calls of a model on the host as checks. The first at each point may be made beforehand."""

    def __init__(self, model: HostModel) -> None:
        self._model = model
        self._unused: dict[bytes, np.ndarray] = {}  # values that no check has used yet, by point

    def keep(self, numbers: np.ndarray, values: np.ndarray) -> None:
        self._unused[numbers.tobytes()] = values

    def make_together(self, points: list[np.ndarray]) -> None:
        """One at each point, so that all the workers take part."""
        if new := [numbers for numbers in points if numbers.tobytes() not in self._unused]:
            for numbers, values in zip(new, self._model.all_again(np.array(new)), strict=True):
                self.keep(numbers, values)

    def at(self, numbers: np.ndarray) -> np.ndarray:
        unused = self._unused.pop(numbers.tobytes(), None)
        return self._model.again(numbers) if unused is None else unused


def worth_checking(constraints: Constraints, values: np.ndarray) -> np.ndarray:
    """Of points with values (rows, P): the best, or a front's ends and points spread between."""
    count = 1
    if constraints.further:
        share = int(SHARE_OF_A_FRONT * values.shape[1])
        count = max(min(share, MOST_OF_A_FRONT), FEWEST_OF_A_FRONT, constraints.further + 1)
    chosen = constraints.order(values)[:count]
    return chosen[~np.isnan(values[:, chosen]).any(axis=0)]


def typical_sizes(rows: list[np.ndarray], count: int) -> np.ndarray:
    table = abs(np.array([row for row in rows if len(row) == count]).reshape(-1, count))
    return np.median(np.nan_to_num(table, posinf=0), axis=0) if len(table) else np.zeros(count)


def _gaps(a: np.ndarray, b: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    same = (a == b) | (np.isnan(a) & np.isnan(b))
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = np.maximum(np.maximum(abs(a), abs(b)), sizes)  # an active constraint is near 0
        return np.where(same, 0, np.nan_to_num(abs(a - b) / scale, nan=np.inf))
