"""Random convex problems with several objectives, whose fronts are known in closed form.

Objective m is size · ‖A (x - centre)‖² + offset, and there is one linear constraint. So the least
of any weighted sum solves a linear system, and those points are the whole front.
"""

import itertools
from typing import NamedTuple

import numpy as np

DIMENSION = 4


class Bowls(NamedTuple):
    roots: np.ndarray  # (M, D, D): A
    centres: np.ndarray  # (M, D)
    sizes: np.ndarray  # (M,)
    offsets: np.ndarray  # (M,)
    normal: np.ndarray  # (D,): the constraint is normal · x <= limit
    limit: np.ndarray

    def objectives(self, x):
        """Without their offsets, at points (..., D)."""
        residuals = (self.roots * (x[..., None, None, :] - self.centres[:, None])).sum(axis=-1)
        return self.sizes * (residuals**2).sum(axis=-1)

    def least(self, weights):
        """The points (P, D) at which the sums with these weights (P, M) are least."""
        hessians = self.sizes[:, None, None] * self.roots.transpose(0, 2, 1) @ self.roots
        inverse = np.linalg.inv(np.tensordot(weights, hessians, 1))
        pull = weights @ np.einsum("mij,mj->mi", hessians, self.centres)
        free = np.einsum("pij,pj->pi", inverse, pull)
        along = inverse @ self.normal
        excess = np.maximum(free @ self.normal - self.limit, 0)
        return free - (excess / (along @ self.normal))[:, None] * along

    def ends(self):
        """(M, M): the objectives where each is least."""
        return self.objectives(self.least(np.eye(len(self.sizes))))

    def weights(self, fineness=1):
        """A grid over the whole front, which is finer towards its ends."""
        count = len(self.sizes)
        steps = np.linspace(0, 1, round(fineness * {2: 400, 3: 30}[count])) ** 3
        faces = np.array(list(itertools.product(steps, repeat=count - 1)))
        grid = np.concatenate([np.insert(faces, m, 1, axis=1) for m in range(count)])
        return grid / np.ptp(self.ends(), axis=0)

    def distances(self, x, hints):
        """By what share of the front's extent all objectives can fall at once from each point.

        Any weights give an upper bound on that, so `hints` (P, M) can only make it tighter.
        """
        weights = np.concatenate([self.weights(), hints[np.isfinite(hints).all(axis=1)]])
        best = self.objectives(self.least(weights))
        above = self.objectives(x) @ weights.T - (weights * best).sum(axis=1)
        return (above / (weights @ np.ptp(best, axis=0))).min(axis=1)

    def shortfall(self, x):
        """By what share of the front's extent the points miss the least of any objective."""
        ends = self.ends()
        least = self.objectives(x).min(axis=0, initial=np.inf)
        return ((least - ends.diagonal()) / np.ptp(ends, axis=0)).max()


def draw(rng, count, condition, offset, constrained, dtype):
    """A problem with `count` objectives, whose Pareto set lies well within (0, 1).

    Its numbers are those that `dtype` can hold. The `offset` is in extents of the front.
    """
    while True:
        rotations = np.linalg.qr(rng.normal(size=(count, DIMENSION, DIMENSION)))[0]
        axes = rotations[:1] if rng.random() < 0.7 else np.eye(DIMENSION)[None]
        stretch = condition ** rng.permutation(np.linspace(0, 0.5, DIMENSION))
        stretch = stretch * rng.uniform(0.7, 1.4, (count, DIMENSION))
        centres = rng.uniform(0.1, 0.9, (count, DIMENSION))
        normal = rng.normal(size=DIMENSION)
        bowls = Bowls(
            roots=stretch[:, :, None] * axes,
            centres=centres,
            sizes=10 ** rng.uniform(-6, 6, count),
            offsets=np.zeros(count),
            normal=normal,
            limit=normal @ centres.mean(axis=0) if constrained else 1e30,
        )
        offsets = offset * rng.uniform(-1, 1, count) * np.ptp(bowls.ends(), axis=0)
        if abs(bowls.least(bowls.weights(0.3)) - 0.5).max() < 0.45:
            bowls = bowls._replace(offsets=offsets)
            return Bowls._make(np.asarray(array, dtype).astype(float) for array in bowls)
