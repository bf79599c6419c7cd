"""Gaussian-process classification by expectation propagation (Minka, 2001).

Latent values h have the prior N(0, K), and only their signs sᵢ are seen, with the likelihood

    εᵢ + (1 − εᵢ) Φ(sᵢ hᵢ / σᵢ).

A share ε of the labels may so be wrong. Each factor is replaced by a Gaussian site of precision τᵢ,
which is chosen to match the mean and the variance of hᵢ. The sites are updated in turn, as in
section 3.6 of Rasmussen and Williams (2006). Jade lets no τ be negative, which keeps that stable.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.support.xla import gather, matvec

SWEEPS = 3  # over all sites
MOST_SURPRISE = 5.0  # standard deviations, beyond which a label counts as no less likely
LEAST_VARIANCE_KEPT = 0.02  # the share of a variance that one label leaves, at least


class Labels(NamedTuple):
    """What is seen at M points."""

    signs: Array  # (M,): s, which is ±1, or 0 where there is no point
    noise: Array  # (M,): σ²
    doubt: Array  # (M,): ε


class Posterior(NamedTuple):
    """The Gaussian that stands for the distribution of h, given the labels."""

    mean: Array  # (M,): μ
    covariance: Array  # (M, M): Σ
    precisions: Array  # (M,): τ of the sites
    shifts: Array  # (M,): ν of the sites, which is τ times their mean

    @staticmethod
    def given(kernel: Array, labels: Labels) -> "Posterior":
        count = len(kernel)
        none = jnp.zeros_like(labels.noise)
        prior = Posterior(mean=none, covariance=kernel, precisions=none, shifts=none)

        def update(turn: Array, now: Posterior) -> Posterior:
            return _with_site_updated(now, labels, turn % count)

        return lax.fori_loop(0, SWEEPS * count, update, prior)

    def weights(self, prior_draw: Array, normals: Array) -> Array:
        """α, for which g + K α is a draw from the posterior if g is a draw from the prior.

        `prior_draw` is g at the points, and `normals` (M,) are standard normal. If both are 0,
        K α is the mean.
        """
        pull = self.precisions * prior_draw + jnp.sqrt(self.precisions) * normals
        return self.shifts - pull - self.precisions * (self.mean - matvec(self.covariance, pull))


def _with_site_updated(now: Posterior, labels: Labels, index: Array) -> Posterior:
    label = Labels._make(gather(field, index) for field in labels)
    column = gather(now.covariance, index)
    mean = gather(now.mean, index)
    variance = gather(column, index)

    # The cavity is the distribution of this value without its own site.
    cavity_precision = 1 / variance - gather(now.precisions, index)
    cavity_shift = mean / variance - gather(now.shifts, index)
    new_mean, new_variance = _moments(cavity_shift / cavity_precision, 1 / cavity_precision, label)

    sound = (label.signs != 0) & (variance > 0) & (cavity_precision > 0)
    is_site = sound & (np.arange(len(column)) == index)
    pull = jnp.where(sound, (new_mean - mean) / variance, 0)
    narrowing = jnp.where(sound, (variance - new_variance) / variance**2, 0)
    precision = jnp.maximum(1 / new_variance - cavity_precision, 0)
    return Posterior(
        mean=now.mean + pull * column,
        covariance=now.covariance - narrowing * jnp.outer(column, column),
        precisions=jnp.where(is_site, precision, now.precisions),
        shifts=jnp.where(is_site, new_mean / new_variance - cavity_shift, now.shifts),
    )


def _moments(mean: Array, variance: Array, label: Labels) -> tuple[Array, Array]:
    """The mean and the variance of a Gaussian times the likelihood of one label."""
    spread = jnp.sqrt(variance + label.noise)
    z = jnp.maximum(label.signs * mean / spread, -MOST_SURPRISE)
    evidence = label.doubt / (1 - label.doubt) + lax.erfc(-z * 0.5**0.5) / 2
    hazard = jnp.exp(-z * z / 2) / (2 * np.pi) ** 0.5 / evidence
    kept = 1 - hazard * (hazard + z) * variance / spread**2
    new_mean = mean + label.signs * hazard * variance / spread
    return new_mean, variance * jnp.clip(kept, LEAST_VARIANCE_KEPT, 1)
