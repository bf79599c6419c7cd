"""MA-ES, the matrix adaptation evolution strategy (Beyer and Sendhoff, 2017).

It serves for ridges, ripples and noise, where gradients say little. Like CMA-ES it learns the shape
of a valley, but as a factor A of the covariance, so it needs no decomposition. A generation draws
λ points xᵢ = m + A zᵢ, with zᵢ standard normal in n variables, and weights them by rank:

    z̄ = Σ max(wᵢ, 0) zᵢ
    m ← m + A z̄
    s ← (1 − c_s) s + √(c_s (2 − c_s) μ_eff) z̄
    A ← A (I + c_1/2 (s sᵀ − I) + c_μ/2 Σ wᵢ (zᵢzᵢᵀ − I)) · exp(c_s/2 (‖s‖²/n − 1))

A is the paper's σM. The rates c_1 and c_μ are those of Akimoto and Hansen (2020). The worse half of
a sample has negative weights, as in active CMA-ES. Jade mirrors points into the box. Its ranking
under constraints and its tests for the end are its own. Only ranks count, so it needs no units.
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

SAMPLE_STREAM = -7  # the label of the random stream that gives z

# Standard deviations of a variable, in widths of the box.
FIRST_DEVIATION = 0.15
KNOWN_SHAPE_DEVIATION = FIRST_DEVIATION / 10  # the largest at first, if the shape is given
LARGEST_DEVIATION = 0.5

MOST_RANK_MU = 0.5  # the cap on c_μ
MOST_SHRINKING = 0.5  # the cap on n c_μ |wᵢ| for a negative weight, which keeps A regular
MOST_LOG_GROWTH = 1  # of the step size, in a generation

# The ranking under constraints.
FEASIBLE_SHARE = 0.4  # of a sample, towards which the strictness is steered
LEAST_STRICTNESS, MOST_STRICTNESS = 0.1, 100
FAILED_RANKS = 1e3  # times λ, added to a failed point's rank: more than any strictness adds
TIE_BREAK = 1e-3  # the most that a point's place in the sample adds to its rank

# The end of a solve.
PATIENCE, PATIENCE_PER_VARIABLE = 30, 5  # generations without a better point
FLAT_ROUNDINGS = 10  # machine epsilons of the objective, within which a sample is flat
FLAT_SHARE = 1e-3  # it is also flat within this share of its gap to the run's best point
COLLAPSED_ROUNDINGS = 100  # machine epsilons, below which A no longer moves a point


class MAESState(NamedTuple):
    """The state of an MA-ES solve."""

    patience: Array  # generations that may still fail to improve; 0 when idle
    mean: Array  # (D,): m, in the unit box or in one of its mirror images
    factor: Array  # (D, D): A, where A Aᵀ is the covariance of a sample
    path: Array  # (D,): s, the evolution path
    strictness: Array  # what a rank by violation weighs, against a rank by the objective
    point: Array  # (D,): the best of this solve, in search coordinates
    values: Array  # (rows,): at that point
    best: Score  # of that point


class StrategyParameters(NamedTuple):
    """The weights and learning rates, which depend only on n and λ."""

    size: int  # n
    weights: np.ndarray  # (λ,): w by rank. The better half's add up to 1; the others are negative
    mu_eff: float  # the effective number of parents
    c_s: float  # the rate of the path
    c_1: float  # the rate of the rank-one update
    c_mu: float  # the rate of the rank-μ update

    @staticmethod
    def of(size: int, count: int) -> "StrategyParameters":
        raw = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
        better = raw.clip(min=0) / raw.clip(min=0).sum()
        worse = raw.clip(max=0) / raw.clip(max=0).sum()
        mu_eff = float(1 / np.sum(better**2))
        c_s = (mu_eff + 2) / (size + mu_eff + 5)
        c_1 = 1 / ((size + 3) * (size + 1) ** 0.75 + mu_eff / 2)
        c_mu = min((mu_eff + 1 / mu_eff - 2 + count / (2 * count + 10)) * c_1, MOST_RANK_MU)
        negative_total = min(1 + c_1 / c_mu, MOST_SHRINKING / (size * c_mu * worse.max()))
        weights = better - negative_total * worse
        return StrategyParameters(
            size=size, weights=weights, mu_eff=mu_eff, c_s=c_s, c_1=c_1, c_mu=c_mu
        )


@dataclass(frozen=True)
class Sample(Part[MAESState]):
    """One generation."""

    workers: int

    def cost(self, box: Box) -> int:
        """The usual λ = 4 + ⌊3 ln n⌋, rounded up so that every worker has as many points."""
        return self.workers * math.ceil((4 + int(3 * math.log(_size(box)))) / self.workers)

    def due(self, now: MAESState) -> Array:
        return now.patience > 0

    def ask(self, run: Run, now: MAESState) -> Points:
        box = run.box
        free = box.free_width[:, None] > 0
        stream = run.stream.fork(SAMPLE_STREAM).fork(run.nfev)
        normals = stream.normal((box.dimension, self.cost(box))).astype(now.mean.dtype)
        normals = jnp.where(free, normals, 0)
        unit = _mirrored(now.mean[:, None] + jnp.matmul(now.factor, normals, precision="highest"))
        points = jnp.where(free, box.from_unit(unit.T).T, now.point[:, None])
        return Points(box.clip(points), notes=normals)

    def tell(self, run: Run, now: MAESState, request: Points, values: Array) -> MAESState:
        scores = score(values[0], largest_violation(run.constraints.excess(values)))
        feasible_share = jnp.mean(scores.violation == 0, dtype=values.dtype)
        index = best_of(scores)
        leader = Score._make(field[index] for field in scores)

        now = _adapt(run.box, now, request.notes, _ranks(run, values, now.strictness))
        now = _steer_strictness(run.box, now, feasible_share)
        now = _keep_best(run.box, now, request.points[:, index], values[:, index], leader)
        flat = (feasible_share > 0) & _is_flat(run, now, scores.fun, leader)
        return now._replace(patience=jnp.where(flat | _has_collapsed(now), 0, now.patience))


@dataclass(frozen=True)
class EvolutionStrategy(Method[MAESState]):
    role = Role.SAMPLES
    workers: int = 1

    @classmethod
    def for_model(cls, model: Profile) -> "EvolutionStrategy | None":
        return cls(model.workers) if model.dense and not model.smooth else None

    @property
    def parts(self) -> tuple[Part[MAESState], ...]:
        return (Sample(self.workers),)

    def start(self, run: Run, start: Start) -> MAESState:
        point = start.point
        return MAESState(
            patience=_full_patience(run.box),
            mean=run.box.to_unit(point),
            factor=_first_factor(run.box, start),
            path=jnp.zeros_like(point),
            strictness=jnp.ones(()),
            point=point,
            values=jnp.full(run.constraints.count + 1, jnp.nan, point.dtype),
            best=Score(*jnp.full(2, jnp.inf, float)),
        )

    def stop(self, now: MAESState) -> MAESState:
        return now._replace(patience=jnp.zeros_like(now.patience))

    def outcome(self, now: MAESState) -> Outcome:
        return Outcome(
            point=now.point,
            values=now.values,
            multipliers=jnp.zeros_like(now.values[1:]),
            optimal=jnp.array(False),
        )


def _first_factor(box: Box, start: Start) -> Array:
    """A sphere, unless an earlier solve has left the shape of the valley at this point."""
    sphere = FIRST_DEVIATION * jnp.diag(box.free_width > 0).astype(start.point.dtype)
    if start.curvature is None:
        return sphere
    scale = box.scale_at(start.point)[:, None]
    factor = jnp.where(scale > 0, start.curvature / scale, 0)
    factor *= KNOWN_SHAPE_DEVIATION / lengths(factor).max()  # not finite if the curvature is 0
    return jnp.where(jnp.isfinite(factor).all(), factor, sphere)


def _mirrored(unit: Array) -> Array:
    """Reflect at 0 and 1, as often as it takes to lie between them."""
    return abs(unit - 2 * jnp.round(unit / 2))


def _ranks(run: Run, values: Array, strictness: Array) -> Array:
    """Order a sample by its rank in objective plus `strictness` times its rank in violation.

    Each constraint counts in units of its spread over the sample. Failed points come last.
    """
    spreads = jnp.nanstd(jnp.where(jnp.isfinite(values[1:]), values[1:], jnp.nan), axis=1)
    scores = total_score(run.constraints, values, jnp.where(spreads > 0, spreads, 1))
    merit = _count_below(scores.fun) + strictness * _count_below(scores.violation)
    count = len(merit)
    merit += jnp.where(jnp.isinf(scores.violation), FAILED_RANKS * count, 0)
    merit += TIE_BREAK * jnp.arange(count, dtype=merit.dtype) / count
    return _count_below(merit).astype(int)


def _count_below(numbers: Array) -> Array:
    """For each number, how many are less."""
    return jnp.sum(numbers[None] < numbers[:, None], axis=1).astype(numbers.dtype)


def _adapt(box: Box, now: MAESState, normals: Array, ranks: Array) -> MAESState:
    """The update of m, s and A, from the sample's z (D, λ) and their ranks."""
    parameters = StrategyParameters.of(_size(box), len(ranks))
    weights = jnp.asarray(parameters.weights, normals.dtype)[ranks]
    step = matvec(normals, jnp.maximum(weights, 0))
    path = _cumulate(parameters, now.path, step)
    factor = _adapt_matrix(parameters, now.factor, path, normals, weights)
    factor = _adapt_step_size(parameters, factor, path)
    return now._replace(mean=now.mean + matvec(now.factor, step), factor=factor, path=path)


def _cumulate(parameters: StrategyParameters, path: Array, step: Array) -> Array:
    """The next s. It stays standard normal if the ranks are random."""
    c_s = parameters.c_s
    return (1 - c_s) * path + (c_s * (2 - c_s) * parameters.mu_eff) ** 0.5 * step


def _adapt_matrix(
    parameters: StrategyParameters, factor: Array, path: Array, normals: Array, weights: Array
) -> Array:
    """Stretch A along the path and the better points, and shrink it along the worse.

    The update is multiplied out, as A ← kept·A + Σ gain (A v) vᵀ over v = s, z₁ … z_λ.
    """
    c_1, c_mu = parameters.c_1, parameters.c_mu
    # A worse point counts as if its z had length √n, so that a long one cannot make A singular.
    normalised = weights * parameters.size / jnp.sum(normals**2, axis=0)
    weights = jnp.where(weights < 0, normalised, weights)
    directions = jnp.concatenate([path[:, None], normals], axis=1)
    gains = jnp.concatenate([jnp.full(1, c_1, normals.dtype), c_mu * weights]) / 2
    moves = jnp.matmul(factor, directions, precision="highest") * gains[None]
    kept = 1 - (c_1 + c_mu * float(parameters.weights.sum())) / 2
    return kept * factor + jnp.matmul(moves, directions.T, precision="highest")


def _adapt_step_size(parameters: StrategyParameters, factor: Array, path: Array) -> Array:
    """Scale A up if the path is longer than random ranks would make it, and down if shorter."""
    log_growth = parameters.c_s / 2 * (jnp.sum(path**2) / parameters.size - 1)
    growth = jnp.exp(jnp.minimum(log_growth, MOST_LOG_GROWTH))
    return factor * jnp.minimum(growth, LARGEST_DEVIATION / lengths(factor).max())


def _steer_strictness(box: Box, now: MAESState, feasible_share: Array) -> MAESState:
    """Weigh violations more while too few points are feasible, and less while too many are."""
    strictness = now.strictness * jnp.exp((FEASIBLE_SHARE - feasible_share) / _size(box) ** 0.5)
    return now._replace(strictness=strictness.clip(LEAST_STRICTNESS, MOST_STRICTNESS))


def _keep_best(box: Box, now: MAESState, point: Array, values: Array, leader: Score) -> MAESState:
    """A point that beats the solve's best renews its patience. Otherwise it loses a generation."""
    improved = now._replace(patience=_full_patience(box), point=point, values=values, best=leader)
    return choose(beats(leader, now.best), improved, now._replace(patience=now.patience - 1))


def _is_flat(run: Run, now: MAESState, objectives: Array, leader: Score) -> Array:
    """Whether a sample's objectives differ by rounding, or by too little to catch up the run."""
    rounding = FLAT_ROUNDINGS * np.finfo(objectives.dtype).eps * abs(leader.fun)
    behind = jnp.where(now.best.violation == 0, run.ledger.behind(now.best.fun), 0)
    return jnp.ptp(objectives) <= rounding + FLAT_SHARE * behind


def _has_collapsed(now: MAESState) -> Array:
    """Whether A has shrunk to nothing, or is NaN."""
    return ~(abs(now.factor).max() > COLLAPSED_ROUNDINGS * np.finfo(now.factor.dtype).eps)


def _size(box: Box) -> int:
    """n, the number of continuous variables."""
    return int(np.sum(~box.discrete))


def _full_patience(box: Box) -> Array:
    return jnp.int32(PATIENCE + PATIENCE_PER_VARIABLE * _size(box))
