"""A population, and what every solver does with one."""

from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jade.core.scores import Score, beats, best_of
from jade.operators.draws import distinct_others
from jade.operators.selection import take_trial
from jade.support.streams import Stream
from jade.support.trees import choose
from jade.support.xla import Rows, columns, gather, materialise, materialise_apart

Memory = TypeVar("Memory")


class Population(NamedTuple, Generic[Memory]):
    """Points in search coordinates, a column each, and how good they are.

    Attributes:
        members: (D, N).
        scores: `violation` and `fun`, each (N,). Neither is NaN: a failed point has infinity.
        memory: any pytree of arrays that the solver keeps. For trials, the notes of `propose`.
        values: only for points that were just evaluated: the objective, the inequalities and
            the equalities, a row each.
        size: in a population that shrinks, how many members are left. They have the first columns.
            The others cost no evaluations, and have infinite scores.
    """

    members: Array
    scores: Score
    memory: Memory
    values: Array | None = None
    size: Array | None = None

    @property
    def best(self) -> Array:
        """The best member by the feasibility rule, (D, 1)."""
        return self.members[:, best_of(self.scores), None]

    @property
    def order(self) -> Array:
        """The indices of the members, from the best to the worst."""
        return jnp.lexsort((self.scores.fun, self.scores.violation))

    def others(self, key: Array, count: int) -> Array:
        """For each member `count` distinct other members, at random: (count, D, N)."""
        members = self.members.shape[1]
        if not 0 < count < members:
            raise ValueError(f"{count} others need a population_size above that, not {members}")
        drawn = distinct_others(Stream.of(key), count, members, self.size)
        return jax.vmap(gather, (0, None), 1)(self.members, drawn)

    def beats(self, other: "Population[Any]") -> Array:
        """Where a member is better than its counterpart, by the feasibility rule: (N,)."""
        return beats(self.scores, other.scores)

    def take(self, other: "Population[Any]", where: Array) -> "Population[Memory]":
        """Return this population with the members of `other` in the places `where`."""
        where = materialise(where)
        return Population(
            materialise_apart(jnp.where(where[None], other.members, self.members)),
            materialise_apart(choose(where, other.scores, self.scores)),
            self.memory,
            size=self.size,
        )

    def shrink(self, size: Any, order: Array | None = None) -> "Population[Memory]":
        """Put the members in this `order`, by default best first, and keep at most `size`."""
        order = self.order if order is None else order
        return self._replace(
            members=self.members[:, order],
            scores=Score._make(part[order] for part in self.scores),
            size=size if self.size is None else jnp.minimum(size, self.size),
        )

    def replace(self, **fields: Any) -> "Population[Any]":
        return self._replace(**fields)


def best_trials(
    points: Array, scores: Score, values: Rows, notes: Memory
) -> tuple[Population[Memory], Array]:
    """Of trials (D, K, N), each member's best, and the place (1,) among all of the very best."""
    shape = points.shape[1:]
    scores = Score._make(part.reshape(shape) for part in scores)
    winner = best_of(scores)
    best = materialise(Score._make(take_trial(part, winner) for part in scores))
    places = winner * shape[1] + jnp.arange(shape[1], dtype=winner.dtype)
    trials = Population(take_trial(points, winner), best, notes, columns(values, places))
    member = best_of(best)
    return trials, (winner[member] * shape[1] + member)[None]
