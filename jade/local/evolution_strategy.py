"""An evolution strategy, for ridges, ripples and noise, where slopes say little.

It learns the shape of a valley as a matrix, without a decomposition (Beyer and Sendhoff, 2017), at
the rates of Akimoto and Hansen (2020). Only ranks count, so it needs no units.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.parts import Part, Points, Run
from jade.core.scores import Score, beats, best_of, largest_violation, score
from jade.local.method import Method, Outcome, Profile, Role, Start
from jade.operators.selection import total_score
from jade.support.trees import choose
from jade.support.xla import lengths, matvec

FIRST_RADIUS = 0.15  # in widths of the box
FEASIBLE_SHARE = 0.4  # of a sample, at which constraints weigh as they should


class Cloud(NamedTuple):
    patience: Array  # samples that may still fail to improve; 0 when idle
    mean: Array  # in the unit box, or in one of its mirror images
    axes: Array  # (D, D): a sample is `mean + axes @ normal`
    path: Array
    strictness: Array  # what a rank by violation weighs, against one by the objective
    point: Array  # the best of this solve
    values: Array
    best: Score


class Rates(NamedTuple):
    weights: np.ndarray  # by rank: those of the better half add up to 1, the others are negative
    parents: float
    path: float
    rank_one: float
    rank_many: float

    @staticmethod
    def of(size: int, count: int) -> "Rates":
        raw = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
        good, bad = (part / part.sum() for part in (raw.clip(min=0), raw.clip(max=0)))
        parents = float(1 / np.sum(good**2))
        one = 1 / ((size + 3) * (size + 1) ** 0.75 + parents / 2)
        many = min((parents + 1 / parents - 2 + count / (2 * count + 10)) * one, 0.5)
        away = min(1 + one / many, 0.5 / (size * many * bad.max()))
        return Rates(good - away * bad, parents, (parents + 2) / (size + parents + 5), one, many)


@dataclass(frozen=True)
class Sample(Part[Cloud]):
    workers: int

    def cost(self, box: Box) -> int:
        return self.workers * math.ceil((4 + int(3 * math.log(_size(box)))) / self.workers)

    def due(self, now: Cloud) -> Array:
        return now.patience > 0

    def ask(self, run: Run, now: Cloud) -> Points:
        box, free = run.box, run.box.free_width[:, None] > 0
        normals = run.stream.fork(-7).fork(run.nfev).normal((box.dimension, self.cost(box)))
        normals = jnp.where(free, normals.astype(now.mean.dtype), 0)
        unit = now.mean[:, None] + jnp.matmul(now.axes, normals, precision="highest")
        mirrored = abs(unit - 2 * jnp.round(unit / 2))
        points = jnp.where(free, box.from_unit(mirrored.T).T, now.point[:, None])
        return Points(box.clip(points), normals)

    def tell(self, run: Run, now: Cloud, request: Points, values: Array) -> Cloud:
        scores = score(values[0], largest_violation(run.constraints.excess(values)))
        first, share = best_of(scores), jnp.mean(scores.violation == 0, dtype=values.dtype)
        leader = Score._make(part[first] for part in scores)
        after = _adapted(run.box, now, request.notes, _order(run, values, now.strictness))
        strictness = now.strictness * jnp.exp((FEASIBLE_SHARE - share) / _size(run.box) ** 0.5)
        after = after._replace(patience=now.patience - 1, strictness=strictness.clip(0.1, 100))
        improved = after._replace(
            patience=_patience(run.box),
            point=request.points[:, first],
            values=values[:, first],
            best=leader,
        )
        after = choose(beats(leader, now.best), improved, after)

        eps, spread = np.finfo(values.dtype).eps, jnp.ptp(scores.fun)
        behind = jnp.where(after.best.violation == 0, run.ledger.behind(after.best.fun), 0)
        flat = (share > 0) & (spread <= 10 * eps * abs(leader.fun) + 1e-3 * behind)
        over = flat | ~(abs(after.axes).max() > 100 * eps)
        return after._replace(patience=jnp.where(over, 0, after.patience))


@dataclass(frozen=True)
class EvolutionStrategy(Method[Cloud]):
    role = Role.SAMPLES
    workers: int = 1

    @classmethod
    def for_model(cls, model: Profile) -> "EvolutionStrategy | None":
        return cls(model.workers) if model.dense and not model.smooth else None

    @property
    def parts(self) -> tuple[Part[Cloud], ...]:
        return (Sample(self.workers),)

    def start(self, run: Run, start: Start) -> Cloud:
        box, point = run.box, start.point
        now = Cloud(
            patience=_patience(box),
            mean=box.to_unit(point),
            axes=FIRST_RADIUS * jnp.diag(box.free_width > 0).astype(point.dtype),
            path=jnp.zeros_like(point),
            strictness=jnp.ones(()),
            point=point,
            values=jnp.full(run.constraints.count + 1, jnp.nan, point.dtype),
            best=Score(*jnp.full(2, jnp.inf, float)),
        )
        return now if start.curvature is None else self._along(run, now, start.curvature)

    def _along(self, run: Run, now: Cloud, basis: Array) -> Cloud:
        """Begin with a shape that is known: `basis`, in search coordinates, if it is not 0."""
        scale = run.box.scale_at(now.point)[:, None]
        axes = jnp.where(scale > 0, basis / scale, 0)
        axes *= FIRST_RADIUS / 10 / lengths(axes).max()
        return now._replace(axes=jnp.where(jnp.isfinite(axes).all(), axes, now.axes))

    def stop(self, now: Cloud) -> Cloud:
        return now._replace(patience=jnp.zeros_like(now.patience))

    def outcome(self, now: Cloud) -> Outcome:
        return Outcome(now.point, now.values, jnp.zeros_like(now.values[1:]), jnp.array(False))


def _order(run: Run, values: Array, strictness: Array) -> Array:
    """Each sample's place, by its ranks in objective and violation. Failed ones come last."""
    rows = jnp.where(jnp.isfinite(values[1:]), values[1:], jnp.nan)
    units = jnp.nanstd(rows, axis=1)
    scores = total_score(run.constraints, values, jnp.where(units > 0, units, 1))
    merit = _below(scores.fun) + strictness * _below(scores.violation)
    merit += jnp.where(jnp.isinf(scores.violation), 1e3 * len(merit), 0)
    return _below(merit + 1e-3 * jnp.arange(len(merit), dtype=merit.dtype) / len(merit)).astype(int)


def _below(numbers: Array) -> Array:
    return jnp.sum(numbers[None] < numbers[:, None], axis=1).astype(numbers.dtype)


def _adapted(box: Box, now: Cloud, normals: Array, places: Array) -> Cloud:
    """Move towards the better samples, stretch along them, and shrink along the worse."""
    size, dtype = _size(box), normals.dtype
    rates = Rates.of(size, len(places))
    weights = jnp.asarray(rates.weights, dtype)[places]
    step = matvec(normals, jnp.maximum(weights, 0))
    path = (1 - rates.path) * now.path + (
        rates.path * (2 - rates.path) * rates.parents
    ) ** 0.5 * step
    weights = jnp.where(weights < 0, weights * size / jnp.sum(normals**2, axis=0), weights)
    directions = jnp.concatenate([path[:, None], normals], axis=1)
    gains = jnp.concatenate([jnp.full(1, rates.rank_one, dtype), rates.rank_many * weights]) / 2
    moves = jnp.matmul(now.axes, directions, precision="highest") * gains[None]
    kept = 1 - (rates.rank_one + rates.rank_many * float(rates.weights.sum())) / 2
    axes = kept * now.axes + jnp.matmul(moves, directions.T, precision="highest")
    growth = jnp.exp(jnp.minimum(rates.path / 2 * (jnp.sum(path**2) / size - 1), 1))
    return now._replace(
        mean=now.mean + matvec(now.axes, step),
        axes=axes * jnp.minimum(growth, 0.5 / lengths(axes).max()),
        path=path,
    )


def _size(box: Box) -> int:
    return int(np.sum(~box.discrete))


def _patience(box: Box) -> Array:
    return jnp.int32(30 + 5 * _size(box))
