"""A batch of combinations of moves, each from an inner search on the additive model.

The K searches are set different problems, so that their answers differ. These rules are Jade's own.

- Search k may move 2 (n/2)^(k/(K − 1)) variables: from 2, where the model is good, up to all n.
- Each begins at its answer of the last batch, and adds the model's error there to the constraints.
- A constraint that no continuous variable affects is hard. The others are soft, since a solve may
  mend them. Every other search prices those by their multipliers λ, so that a move costs its change
  of the Lagrangian, Δf + λ·Δg. The rest do not, because multipliers can be far off.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jade.core.parts import Run
from jade.local.quadratic.subproblem import Limits
from jade.local.tabu import combine, screening
from jade.local.tabu.slots import Slots
from jade.local.tabu.tabu_list import hash_terms
from jade.local.tabu.tabu_state import TabuState, typical_sizes
from jade.support.streams import Stream
from jade.support.xla import matvec, vecmat

FEWEST_MOVES = 2  # that a search is limited to: enough for a swap

# The largest penalty of a soft constraint, in typical costs for each typical effect.
PENALTY_WITH_MULTIPLIER = 0.3
PENALTY_WITHOUT_MULTIPLIER = 3
SKEW = 3  # penalties and noise are scaled by a uniform draw to this power, and so are mostly small

# Labels of random streams. The inner search uses those from 0 up.
_SCALES = -9
_NOISE = -8


def propose(run: Run, now: TabuState) -> Array:
    """The moves of each combination of the next batch, (K, P)."""
    slots = Slots.of(run.box)
    here = slots.assignment(run.box, now.current.point)
    effects, allowed = _usable_moves(slots, now, here)
    sizes = typical_sizes(now.model.effects)
    hard = ~now.model.jacobian[1:].any(axis=1)
    limits = Limits.of(run.constraints, now.survey.kinds, jnp.zeros(run.constraints.count))
    distinct = screening.distinct_constraints(now.current.values[1:], effects[:, 1:])
    terms = hash_terms(here)
    hashes = hash_terms(now.model.positions, slots.owner) - terms[slots.owner]
    streams = now.stream(run).fork(now.left)
    searches = len(now.batch.taken)

    def search(index: Array, taken: Array, errors: Array) -> Array:
        stream = streams.fork(index).stored()
        scales = stream.fork(_SCALES).uniform((2,)).astype(effects.dtype)
        noise = jnp.where(hard.all(), 0, scales[0] ** SKEW)
        multipliers = jnp.where(hard | (index % 2 == 1), 0, now.current.multipliers)
        corrected = now.current.values + errors
        reached = corrected + vecmat(taken.astype(effects.dtype), effects)
        kept = screening.critical_constraints(
            run.constraints, reached[1:], effects[:, 1:] * distinct[None]
        )
        units = sizes[1:][kept]
        moves = combine.Moves(
            owner=slots.owner,
            allowed=allowed,
            costs=_costs(effects, multipliers, noise, stream.fork(_NOISE)),
            effects=(effects / sizes[None])[:, 1:][:, kept],
            hashes=hashes,
        )
        wanted = combine.Requirements(
            values=corrected[1:][kept] / units,
            lower=limits.lower[kept] / units,
            upper=limits.upper[kept] / units,
            penalties=_penalties(hard, multipliers, scales[1] ** SKEW)[kept],
            most_moves=_most_moves(len(here), index.astype(effects.dtype) / (searches - 1)),
        )
        return combine.search(moves, wanted, taken, terms.sum(dtype=jnp.uint32), now.tabu, stream)

    return jax.vmap(search)(jnp.arange(searches), now.batch.taken, now.batch.errors)


def _usable_moves(slots: Slots, now: TabuState, here: Array) -> tuple[Array, Array]:
    """The effects, with 0 for a move that failed or goes nowhere; and which moves are allowed."""
    model = now.model
    usable = jnp.isfinite(model.effects).all(axis=1) & (model.positions != here[slots.owner])
    is_free = now.tabu.until[slots.owner] <= now.round
    return jnp.where(usable[:, None], model.effects, 0), usable & is_free


def _costs(effects: Array, multipliers: Array, noise: Array, stream: Stream) -> Array:
    """Each move's change of the Lagrangian, scaled to a typical size of 1, plus normal noise."""
    costs = effects[:, 0] + matvec(effects[:, 1:], multipliers)
    costs /= typical_sizes(costs[:, None])[0]
    return costs + noise * stream.normal(costs.shape).astype(costs.dtype)


def _penalties(hard: Array, multipliers: Array, scale: Array) -> Array:
    """A constraint with a multiplier is already paid for in the costs, and so needs less."""
    largest = jnp.where(multipliers != 0, PENALTY_WITH_MULTIPLIER, PENALTY_WITHOUT_MULTIPLIER)
    return jnp.where(hard, jnp.inf, largest * scale)


def _most_moves(variables: int, fraction: Array) -> Array:
    """So far along a geometric sequence from `FEWEST_MOVES` to all the variables."""
    return jnp.round(FEWEST_MOVES * (variables / FEWEST_MOVES) ** fraction)
