"""What a schedule needs of a local method."""

from typing import ClassVar, Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.parts import Memory, Part, Run
from jade.local.quadratic.subproblem import EQUALITY, PLAIN, TWIN
from jade.support.streams import Stream
from jade.support.trees import zeros
from jade.support.xla import lengths

MOST_COMPARED = 1500  # inequalities, each with each


class Survey(NamedTuple):
    """What a run has found out about its model."""

    kinds: Array  # of the constraints
    noise: Array  # relative to a row's change across the box; 0 when there is none

    @staticmethod
    def blank(run: Run) -> "Survey":
        return Survey(jnp.zeros(run.constraints.count, jnp.int32), jnp.zeros(()))


class Outcome(NamedTuple):
    """Where a solve has ended."""

    point: Array
    values: Array
    multipliers: Array
    optimal: Array  # whether it is known to be a local optimum


class Method(Generic[Memory]):
    """Some parts that share a memory, and the way to set them off."""

    name: ClassVar[str]

    @property
    def parts(self) -> tuple[Part[Memory], ...]:
        raise NotImplementedError

    def start(self, run: Run, point: Array, survey: Survey | None = None) -> Memory:
        """The memory of a solve that begins at `point`."""
        raise NotImplementedError

    def open(self, run: Run, points: Array, values: Array) -> Memory:
        """An idle memory, for a run whose first points these are."""
        return zeros(lambda: self.start(run, run.ledger.point))

    def restart(self, run: Run, before: Memory, point: Array, survey: Survey) -> Memory:
        """`start`, for a method that learns from one solve for the next."""
        return self.start(run, point, survey)

    def stop(self, now: Memory) -> Memory:
        raise NotImplementedError

    def outcome(self, now: Memory) -> Outcome:
        raise NotImplementedError


def kinds_of(run: Run, values: Array) -> Array:
    """Find the inequalities that are negative multiples of each other at all of some points."""
    count, kinds = run.constraints.inequality.size, jnp.zeros(run.constraints.count, jnp.int32)
    if not 2 <= count <= MOST_COMPARED:
        return kinds
    rows = jnp.where(jnp.isfinite(values).all(axis=0)[None], values[1 : 1 + count], 0)
    mixes = Stream(*jnp.zeros(2, jnp.uint32)).normal((rows.shape[1], 3)).astype(rows.dtype)
    marks = jnp.matmul(rows / lengths(rows)[:, None], mixes, precision="highest")
    opposite = abs(marks[:, None] + marks[None]).max(axis=2) < 100 * jnp.finfo(rows.dtype).eps
    # Rows that hardly vary can look so by chance.
    opposite &= (jnp.ptp(rows, axis=1) > 0)[:, None] & ((rows != 0).sum(axis=1) > 2)[:, None]
    first = jnp.argmax(opposite, axis=1) > jnp.arange(count)
    found = jnp.where(opposite.any(axis=1), jnp.where(first, EQUALITY, TWIN), PLAIN)
    return kinds.at[:count].set(found.astype(jnp.int32))
