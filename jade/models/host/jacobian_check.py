"""Whether a Jacobian disagrees with the values, judged along a direction. The rule is Jade's own.

For the points x + t·d, the error of a row's slope is

    e(t) = (f(x + t·d) − f(x)) / t − ∇fᵀd

One short step shows e ≈ 0 for a right Jacobian of a smooth model, and that is the whole check.
Otherwise the step may have met noise, rounding, curvature or a kink, so a ladder of steps follows:

- Curvature adds c·t, which extrapolating each pair of steps to t = 0 takes out.
- Noise, rounding and ripples add about 1/t, so they are neither steady nor lasting as t grows.
- Ripples may happen to be slow in one direction, so a second must show the error too.
- A kink gives a steady error, but the Jacobian beyond it has changed by as much.
"""

from typing import NamedTuple

import jax
import numpy as np

from jade.core.box import Box

# Steps, as shares of each variable's scale. Their ratios differ, so that rounding shows no pattern.
LADDER = np.array([1.3e-8, 1.1e-7, 1.2e-6, 0.9e-5, 1.1e-4, 1e-3, 0.87e-2, 5e-2])
SHORTEST = 50  # rounding errors of a coordinate, below which a step is left out
ALONE = 1  # the index of the step that is tried first, by itself

TOLERANCE = 1e-2  # of the error, as a share of the slope in a typical direction
WINDOW = 3  # extrapolated errors in a row, which must agree
STEADY = 0.05  # the share by which they may differ
LASTING = 0.8  # the share of the error that every longer step must still show
LASTING_AT_THE_END = 0.3  # the same for the longest, where the third derivative may hide some
KINK = 0.2  # the share of the error by which the Jacobian changes, if a kink may explain it


class Disagreement(NamedTuple):
    row: int
    point: np.ndarray  # (D,): of the shortest step that shows it
    direction: np.ndarray  # (D,): d, in the variables as the user has them
    error: float  # of the slope
    slope: float  # as the Jacobian has it


class Ladder(NamedTuple):
    """Points along one direction, with the shortest step first."""

    lengths: np.ndarray  # (P,): t
    points: np.ndarray  # (D, P)

    @staticmethod
    def at(box: Box, point: np.ndarray, number: int) -> "Ladder":
        """Each `number` has a direction with no pattern, which leads away from any near bound."""
        lengths = LADDER[SHORTEST * np.finfo(point.dtype).eps < LADDER]
        scale = np.asarray(box.scale_at(jax.device_put(point)), np.float64)
        draws = np.random.default_rng(number).uniform(-0.5, 0.5, len(point))
        direction = scale * (np.copysign(0.5, draws) + draws)
        end = point + lengths[-1] * direction
        direction *= np.where((end < box.lower) | (end > box.upper), -1, 1)
        return Ladder(lengths, (point[:, None] + np.outer(direction, lengths)).astype(point.dtype))


def agrees(matrix: np.ndarray, move: np.ndarray, rise: np.ndarray) -> bool:
    """Whether the Jacobian predicts the `rise` of the values over one `move` (D,)."""
    typical = np.linalg.norm(matrix * move, axis=1)
    return bool(np.all(abs(rise - matrix @ move) <= TOLERANCE * typical))


def disagreements(
    matrix: np.ndarray, ladder: Ladder, moves: np.ndarray, rises: np.ndarray
) -> dict[int, Disagreement]:
    """The rows with a steady and lasting error, for `moves` (D, P) and their `rises` (rows, P)."""
    lengths = ladder.lengths
    errors = (rises - matrix @ moves) / lengths
    extrapolated = errors[:, :-1] - lengths[:-1] * np.diff(errors) / np.diff(lengths)
    lasting = np.append(np.full(len(lengths) - 2, LASTING), LASTING_AT_THE_END)
    found: dict[int, Disagreement] = {}
    for step in range(extrapolated.shape[1] - WINDOW + 1):
        direction = moves[:, step] / lengths[step]
        typical = np.linalg.norm(matrix * direction, axis=1)
        window = slice(step, step + WINDOW)
        error = extrapolated[:, step + 1, None]
        large = abs(error[:, 0]) > TOLERANCE * typical
        steady = np.all(abs(extrapolated[:, window] - error) <= STEADY * abs(error), axis=1)
        dies = np.any(abs(extrapolated[:, step:]) < lasting[None, step:] * abs(error), axis=1)
        resolved = np.all(rises[:, window] != 0, axis=1)
        for row in map(int, np.flatnonzero(large & steady & resolved & ~dies)):
            disagreement = Disagreement(
                row=row,
                point=ladder.points[:, step],
                direction=direction,
                error=error[row, 0],
                slope=matrix[row] @ direction,
            )
            found.setdefault(row, disagreement)
    return found


def may_be_a_kink(suspect: Disagreement, beyond: np.ndarray) -> bool:
    """`beyond` is the Jacobian at the suspect's point."""
    change = beyond[suspect.row] @ suspect.direction - suspect.slope
    return bool(abs(change) > KINK * abs(suspect.error))
