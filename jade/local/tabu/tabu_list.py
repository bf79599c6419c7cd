"""What a tabu search may not do: return to an assignment, or soon move a variable again.

Assignments are remembered by a hash, in a table of bits (Woodruff and Zemel, 1993). The hash is a
sum over the variables,

    H(x) = Σⱼ h(j, xⱼ)  mod 2³²,

so a move changes it by a known amount. A collision makes a new assignment look as if it was tried.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.local.tabu.slots import Slots
from jade.support.xla import gather

LEAST_TENURE = 1  # steps for which a variable is tabu. A random number more prevents cycles

# The table has 2ᵇ entries, where b grows with the number of variables.
BASE_BITS = 6
BITS_PER_VARIABLE = 3
MOST_BITS = 15

_POSITIONS = 2**23  # the low bits of a word hold the position, and the high bits the variable
_MULTIPLIERS = 0x21F0AAAD, 0x735A2D97  # they mix bits well; see `streams.py`
_SALT = 0x9E37  # without it, the word 0 would hash to 0
_FIBONACCI = 0x9E3779B1  # a prime near 2³² over the golden ratio, for multiplicative hashing


class TabuList(NamedTuple):
    tried: Array  # (2ᵇ,): whether an assignment with this entry has been tried
    until: Array  # (n,): the first round in which each variable may move again

    @staticmethod
    def empty(variables: int) -> "TabuList":
        bits = min(BASE_BITS + BITS_PER_VARIABLE * variables, MOST_BITS)
        return TabuList(tried=jnp.zeros(2**bits, bool), until=jnp.zeros(variables, jnp.int32))

    def entry(self, box: Box, point: Array) -> Array:
        """Where the assignment of a point lies in `tried`."""
        terms = hash_terms(Slots.of(box).assignment(box, point))
        return self._entry_of(terms.sum(dtype=jnp.uint32))

    def has_tried(self, hashes: Array) -> Array:
        return gather(self.tried, self._entry_of(hashes))

    def with_tried(self, entries: Array) -> "TabuList":
        return self._replace(tried=self.tried.at[entries].set(True))

    def _entry_of(self, hashes: Array) -> Array:
        bits = len(self.tried).bit_length() - 1
        mixed = (hashes ^ (hashes >> 15)) * np.uint32(_FIBONACCI)
        return (mixed >> (32 - bits)).astype(jnp.int32)


def end_of_tenure(step: Array, extra: Array) -> Array:
    """The first step at which a variable that moves in this `step` is free again."""
    return step + (1 + LEAST_TENURE) + extra


def hash_terms(positions: Array, variables: np.ndarray | None = None) -> Array:
    """h(j, xⱼ) for positions xⱼ of some `variables` j. By default they are a whole assignment."""
    variables = np.arange(len(positions)) if variables is None else variables
    high_bits = np.uint32(_POSITIONS) * variables.astype(np.uint32)
    words = (positions % _POSITIONS).astype(jnp.uint32) + high_bits
    for multiplier in _MULTIPLIERS:
        words = (words ^ (words >> 15) ^ np.uint32(_SALT)) * np.uint32(multiplier)
    return words ^ (words >> 15)
