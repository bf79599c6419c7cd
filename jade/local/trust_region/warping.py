"""Warps: monotone transformations of each row, so that a few huge values spoil no surrogate.

A row's values v become o + s·T(u), with u = (v − o)/s. The origin o is 0 for a constraint, and the
value at the centre for the objective. As T(0) = 0 and T′(0) = 1, a constraint keeps its sign, and
near its limit its units too. The candidates for T are

    none                          for rows that are tame,
    arsinh u                      for huge values of either sign, as near a pole,
    log(1 + u), or u − u²/2       for u above and below 0 (Yeo and Johnson, 2000).

The last suits a ratio or an exponential, and with s < 0 a row whose huge values are negative. Each
s comes from the row's own values, so nothing depends on units.

All candidates are fitted at once, and each row takes the one that best predicts the near points
when they are left out in turn. The error at point i is then wᵢ/(A⁻¹)ᵢᵢ, for the weights w and the
matrix A of the fit (Rippa, 1999), or that over T′(uᵢ) in the row's own units. Jade compares the
geometric means of these errors, from which A cancels. A linear row has no error, and no warp.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.local.quadratic.subproblem import Limits
from jade.local.trust_region.surrogate import NEAR, Surrogate
from jade.support.xla import lengths

# Each is an entry for the candidates: no warp, arsinh, and two that are one-sided.
ONE_SIDED = np.array([False, False, True, True])
HANDICAP = np.array([0, 0.3, 0.3, 0.3])  # the logarithm of the factor by which a warp must win

# The objective has no limit to go by. Its one-sided scales are so many times a typical |v − o|.
OBJECTIVE_SCALES = (0.03, 1.0)


class Warp(NamedTuple):
    """A transformation for each row. It takes values whose last axis has the rows."""

    origin: Array  # (rows,): o
    scale: Array  # (rows,): s, or 0 for a row that is left as it is
    one_sided: Array  # (rows,): whether T is Yeo and Johnson's

    def of(self, values: Array) -> Array:
        u = self._reduced(values)
        below = jnp.clip(u, -1, 0)  # further down T is straight, so that it cannot overflow
        one_sided = jnp.where(u > 0, jnp.log1p(u), u * (1 - below) + below**2 / 2)
        warped = jnp.where(self.one_sided, one_sided, jnp.arcsinh(u))
        return jnp.where(self.scale == 0, values, self.origin + self.scale * warped)

    def of_limits(self, limits: Limits) -> Limits:
        lower, upper = self.of(jnp.pad(jnp.stack(limits), ((0, 0), (1, 0))))[:, 1:]
        return Limits(lower=lower, upper=upper)

    def compression(self, values: Array) -> Array:
        """1/T′."""
        u = self._reduced(values)
        one_sided = jnp.where(u > 0, 1 + u, 1 / (1 - jnp.clip(u, -1, 0)))
        return jnp.where(self.one_sided, one_sided, jnp.hypot(1, u))

    def _reduced(self, values: Array) -> Array:
        """u."""
        return jnp.where(self.scale == 0, 0, (values - self.origin) / self.scale)


class Unwarped(NamedTuple):
    """In place of a `Warp` that would leave every row as it is."""

    def of(self, values: Array) -> Array:
        return values

    def of_limits(self, limits: Limits) -> Limits:
        return limits


def fit(offsets: Array, values: Array, usable: Array, centre: Array) -> tuple[Surrogate, Warp]:
    """Choose the warps for values (M, rows), and fit their change from those at the `centre`."""
    candidates = _candidates(values, usable, centre)
    changes = candidates.of(values[:, None]) - candidates.of(centre)
    fitted = Surrogate.fit(offsets, changes.reshape(len(values), -1), usable)
    weights = fitted.weights.reshape(changes.shape)
    tail = fitted.tail.reshape(-1, *changes.shape[1:])

    errors = abs(weights) * candidates.compression(values[:, None])
    best = jnp.argmin(_log_mean(errors, offsets, usable) + HANDICAP[:, None], axis=0)
    chosen = np.arange(len(ONE_SIDED))[:, None] == best

    def pick(array: Array) -> Array:
        return jnp.where(chosen, array, 0).sum(axis=-2)

    warp = Warp(candidates.origin, pick(candidates.scale), jnp.asarray(ONE_SIDED)[best])
    return fitted._replace(weights=pick(weights), tail=pick(tail)), warp


def _candidates(values: Array, usable: Array, centre: Array) -> Warp:
    """Their scales are (candidates, rows).

    A one-sided scale is the farthest that a constraint goes on its tame side. For a ratio less 1
    that is about 1, and the warp is then the ratio's logarithm.
    """
    is_objective = np.arange(len(centre)) == 0
    origin = jnp.where(is_objective, centre, 0)
    gaps = jnp.where(usable[:, None], values - origin, 0)
    typical = jnp.exp(jnp.mean(jnp.log(abs(gaps)), axis=0, where=gaps != 0))
    small, large = (factor * typical for factor in OBJECTIVE_SCALES)
    upwards = jnp.where(is_objective, small, jnp.maximum(-gaps.min(axis=0), 0))
    downwards = jnp.where(is_objective, large, jnp.minimum(-gaps.max(axis=0), 0))
    scale = jnp.stack([jnp.zeros_like(typical), typical, upwards, downwards])
    return Warp(origin, jnp.where(jnp.isfinite(scale), scale, 0), jnp.asarray(ONE_SIDED[:, None]))


def _log_mean(errors: Array, offsets: Array, usable: Array) -> Array:
    """The mean logarithm of errors (M, candidates, rows), in which the near points count most."""
    shares = jnp.where(usable, 1 / jnp.maximum(lengths(offsets) / NEAR, 1) ** 2, 0)[:, None, None]
    logs = jnp.log(errors + np.finfo(errors.dtype).tiny)
    mean = jnp.sum(jnp.where(shares > 0, shares * logs, 0), axis=0) / shares.sum()
    return jnp.where(jnp.isnan(mean), jnp.inf, mean)
