"""Random numbers as a hash of a counter: whole tensors of them, at a few instructions each."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.support.trees import is_traced
from jade.support.xla import WIDE, by_platform, materialise

Shape = tuple[int, ...]

_GOLDEN = np.uint32(0x9E3779B9)


class Dice(NamedTuple):
    """Uniform draws from [0, 1), 16 bits fine. They stay integers, which are quicker to make."""

    faces: Array

    def below(self, probability: Any) -> Array:
        return self.faces < (jnp.asarray(probability, jnp.float32) * 2**16 + 0.5).astype(jnp.int32)

    def pick(self, count: int) -> Array:
        """int32 in [0, count), for a count far below 2¹⁵."""
        return (self.faces * count) >> 16

    @property
    def fractions(self) -> Array:
        return _fraction(self.faces, 16)


class Stream(NamedTuple):
    """A 64-bit seed. Each use of it must come from a `fork` of its own."""

    high: Array
    low: Array

    @staticmethod
    def of(key: Array) -> "Stream":
        words = jax.random.key_data(key)
        return Stream(words[0], words[-1])

    @property
    def key(self) -> Array:
        """The same seed, for `jax.random`."""
        return jax.random.wrap_key_data(jnp.stack([self.high, self.low]), impl="threefry2x32")

    @jax.jit  # traced once, not at every use
    def fork(self, label: Any) -> "Stream":
        high = self.high ^ _mix(self.low + _GOLDEN)
        low = self.low ^ _mix(high + _mix(jnp.asarray(label).astype(jnp.uint32) + _GOLDEN))
        return Stream(high ^ _mix(low), low)

    def stored(self) -> "Stream":
        """For the end of a chain of forks: with five in one kernel, LLVM may never finish."""
        return materialise(self)

    def bits(self, shape: Shape) -> Array:
        counter = lax.iota(jnp.uint32, math.prod(shape))
        return _mix(counter * _GOLDEN + self.high, self.low).reshape(shape)

    def uniform(self, shape: Shape) -> Array:
        """float32 in (0, 1), 23 bits fine."""
        return _fraction(self.bits(shape) >> 9, 23)

    def stored_uniform(self, shape: Shape) -> Array:
        """For draws with many uses, each of which would hash them again."""
        return materialise(self.stored().uniform(shape))

    def dice(self, shape: Shape) -> tuple[Dice, Dice]:
        """Two independent throws for the price of one."""
        bits = materialise(self.bits((math.prod(shape),)))
        if shape[0] > WIDE:
            bits = jnp.moveaxis(bits.reshape(*shape[1:], shape[0]), -1, 0)
        return dice_of(bits.reshape(shape))

    def below(self, limit: Any, shape: Shape) -> Array:
        """int32 in [0, limit)."""
        return (self.uniform(shape) * jnp.asarray(limit, jnp.float32)).astype(jnp.int32)

    def normal(self, shape: Shape) -> Array:
        return normals_of(self.bits((math.prod(shape),))).reshape(shape)

    def table(self, rows: int, columns: int) -> Array:
        """`bits` at one multiplication each: an odd word per row times a word per column.

        This is the inner-product generator. An integer combination of its entries is uniform
        unless it cancels the rows' words, which for small coefficients has a chance near 2⁻³⁰.
        """

        def words(first: Stream, second: Stream, count: int = rows) -> tuple[Array, Array]:
            return first.bits((columns,)), second.bits((count,)) | 1

        def in_one_kernel(first: Stream, second: Stream) -> tuple[Array, Array]:
            across, down = lax.optimization_barrier(words(first, second, max(rows, columns)))
            return across, down[:rows]

        across, down = materialise(by_platform(words, in_one_kernel, self.fork(0), self.fork(1)))
        return down[:, None] * across[None]


def dice_of(bits: Array) -> tuple[Dice, Dice]:
    signed = lax.bitcast_convert_type(bits, jnp.int32)
    return Dice((signed >> 16) + 2**15), Dice(signed & 0xFFFF)


def normals_of(bits: Array) -> Array:
    """float32 standard normals, by a rational fit to the inverse distribution function.

    The distribution function is within 1e-4 of the exact one, and ends at ±3.84.
    """
    v = lax.bitcast_convert_type(bits, jnp.int32).astype(jnp.float32) * 2.0**-31
    w = 1 - v * v
    above = 4.9898493e-4 + w * (0.14615136 + w * (1.5902877 + w * 0.71220173))
    below = 1.3007276e-4 + w * (0.053299993 + w * (0.89909464 + w))
    return materialise(v * above / below)


def key_words(key: Any) -> Any:
    """Return the 32-bit words of an integer or a JAX key. `n` and `jax.random.key(n)` agree."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    if isinstance(key, Array | np.ndarray):
        if key.shape == () and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            return jax.random.key_data(key)
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return (
                jax.random.key_data(jax.random.key(key)) if is_traced(key) else key_words(int(key))
            )
        if key.shape in ((2,), (4,)) and key.dtype == np.uint32:
            return key
    raise TypeError(
        f"key must be one integer or one JAX key, got {key!r}; for many, use runs= or jax.vmap"
    )


def stream_of(words: Array, run: Any) -> Stream:
    """Return the stream of one run, which does not depend on how many runs there are."""
    words = jnp.asarray(words)
    stream = Stream(words[0], words[min(1, len(words) - 1)])
    for word in words[2:]:
        stream = stream.fork(word)
    return stream.fork(run)


def _mix(word: Array, salt: Array | int = 0) -> Array:
    """A bijection of 32 bits, with the multipliers found by Chris Wellons's hash prospector."""
    word = (word ^ (word >> 16)) * np.uint32(0x21F0AAAD)
    word = (word ^ (word >> 15) ^ salt) * np.uint32(0x735A2D97)
    return word ^ (word >> 15)


def _fraction(bits: Array, width: int) -> Array:
    """The midpoint of the cell, one of 2^width in (0, 1), that `bits` number."""
    cell = 2.0**-width
    return lax.bitcast_convert_type(bits, jnp.int32).astype(jnp.float32) * cell + cell / 2
