"""Derivatives with respect to the inputs of a model, in whichever mode the model has."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jade.models import TracedModel
from jade.support import interrupts

OfModel = Callable[[TracedModel], Array]


class Modes(NamedTuple):
    forward: bool
    reverse: bool


def traces(function: Callable[..., Any], *arguments: Any) -> bool:
    try:
        jax.eval_shape(function, *arguments)
    except Exception:  # each library refuses a derivative with an error of its own
        interrupts.check()  # the answer is kept, and Ctrl-C can come out of JAX as any error
        return False
    return True


def zeros_batched_as(flags: Array) -> Array:
    """Under `vmap`, a result of a `custom_jvp` must have a batch axis if its tangent has one."""
    return jnp.where(flags, 0, jnp.zeros(flags.shape))


class Varied:
    """The leaves of (model, ...) with respect to which a derivative is being taken."""

    def __init__(self, inputs: Any, tangents: Any) -> None:
        self._leaves, self._treedef = jax.tree.flatten(inputs)
        given = jax.tree.leaves(tangents)
        self._places = [
            place
            for place, tangent in enumerate(given)
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        ]
        self.values = [self._leaves[place] for place in self._places]
        self.tangents = [given[place] for place in self._places]
        numbers = np.random.default_rng(0)
        self.probes = [numbers.uniform(1, 2, t.shape).astype(t.dtype) for t in self.tangents]

    def model(self, values: list[Array]) -> TracedModel:
        changed = dict(zip(self._places, values, strict=True))
        return jax.tree.unflatten(
            self._treedef, [changed.get(*at) for at in enumerate(self._leaves)]
        )[0]

    def modes(self, name: str, function: OfModel, among: Modes) -> Modes:
        """Those `among` which JAX can differentiate `function`, found once for each `name`."""

        def total(values: list[Array]) -> Array:
            return function(self.model(values)).sum()

        def along(scale: Array) -> Array:
            direction = [scale.astype(p.dtype) * p for p in self.probes]
            return jax.jvp(total, (self.values,), (direction,))[1]

        def find() -> Modes:
            return Modes(
                # A custom_vjp objects to forward mode only when batched.
                among.forward and traces(jax.vmap(along), jnp.ones(1)),
                among.reverse and traces(jax.grad(total), self.values),
            )

        return self.model(self.values).program.own((name, *self._places), find)

    def linear(self, function: OfModel, modes: Modes) -> Callable[[list[Any]], Array]:
        """The derivative of `function`, as a map of directions that works in both modes."""

        def of_values(values: list[Array]) -> Array:
            return function(self.model(values))

        if all(modes):
            return lambda direction: jax.jvp(of_values, (self.values,), (direction,))[1]
        # The caller's mode may be the one that the model lacks. A matrix has both.
        blocks = (jax.jacrev if modes.reverse else jax.jacfwd)(of_values)(self.values)

        def along(direction: list[Any]) -> Array:
            parts = [
                jnp.tensordot(block, part, np.ndim(part), precision="highest").real
                for block, part in zip(blocks, direction, strict=True)
            ]
            return sum(parts[1:], parts[0]).astype(float)

        return along

    def nan_unless(self, known: Array, shape: tuple[int, ...]) -> Array:
        """A tangent that is NaN wherever it is neither known nor multiplied by zero.

        A plain NaN factor would spoil the gradient of one run with the failure of another.
        """
        return _nan_unless(known, self._stirred, shape)

    def nan_next(self, known: Array) -> Array:
        """A tangent of zero whose own derivative is NaN unless known. That of a NaN would be 0."""
        return (self._stirred * _zero(self._leaves, known)).astype(float)

    @cached_property
    def _stirred(self) -> Array:
        """One number that depends on every tangent."""
        parts = (jnp.sum(p * t).real for p, t in zip(self.probes, self.tangents, strict=True))
        return sum(parts, jnp.zeros(()))


@partial(jax.jit, static_argnums=2)  # traced once for each shape
def _nan_unless(known: Array, stirred: Array, shape: tuple[int, ...]) -> Array:
    """`custom_linear_solve` lets this pass as a linear map, in both modes."""
    asked = jnp.where(known, 0, jnp.broadcast_to(stirred, shape))

    def spoil(_: Any, tangent: Array) -> Array:
        return jnp.where(tangent == 0, tangent, jnp.nan)

    spoilt = lax.custom_linear_solve(lambda a: a, asked, spoil, symmetric=True)
    return jnp.where(known, 0, spoilt).astype(float)


@jax.custom_jvp
def _zero(inputs: Any, known: Array) -> Array:
    return zeros_batched_as(known)


def _zero_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    inputs, known = primals
    return _zero(*primals), Varied(inputs, tangents[0]).nan_unless(known, known.shape)


_zero.defjvp(_zero_rule, symbolic_zeros=True)
