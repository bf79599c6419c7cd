"""The user's functions as a traced program, and what can be read from it."""

import hashlib
from collections.abc import Callable
from functools import cached_property, partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params

from jade.models.traced.contents import contents_of
from jade.support import interrupts, lapack, meshes, rewriting
from jade.support.kernel import equations
from jade.support.trees import Layout, is_traced

_JOINING = ("concatenate", "stack", "reshape", "broadcast_in_dim")


class Program:
    """A function of arrays alone, from its inputs and the leaves of x to the vector of values.

    Its inputs are the arrays among `args`, and any traced values that the functions close over.
    Making those explicit is what lets derivatives of the answer reach them.
    """

    def __init__(self, traced: ClosedJaxpr, variables: int, inequality: Layout, equality: Layout):
        traced = _with_copies(traced)
        self.jaxpr = traced.jaxpr
        self.inequality = inequality
        self.equality = equality
        self.constants = [None if is_traced(c) else c for c in traced.consts]
        captured = [jax.typeof(c) for c in traced.consts if is_traced(c)]
        shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in (*captured, *traced.in_avals)]
        self._inputs = shapes[:-variables]
        self._x = shapes[-variables:]
        self.repeats = True  # whether a second trace of the functions gave the same
        self._compiled: dict[Any, Any] = {}

    def __call__(self, inputs: list[Array], x: list[Array]) -> Array:
        return self._run(self.jaxpr, inputs, x)[0]

    def pieces(self, inputs: list[Array], x: list[Array]) -> list[Array]:
        """The values from before they were joined. Under `vmap`, joining would transpose them."""
        return self._run(self._unstacked, inputs, x)

    def own(self, key: Any, make: Callable[[], Any]) -> Any:
        """What `make` gives, once per key. Code that is kept here goes with the program."""
        if key not in self._compiled:
            self._compiled[key] = make()
        return self._compiled[key]

    def jit(self, function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
        """`jax.jit`, whose caches last no longer than this program."""
        return self.own(
            function, lambda: jax.jit(wraps(function)(lambda *a: function(*a)), **options)
        )

    def release(self) -> None:
        """JAX's caches refer to the program, and it to them, so neither would ever be freed."""
        self._compiled.clear()

    def digest(self, rounded_to: type | None = None) -> str:
        """Of all operations and numbers, and of the form of the values."""
        digest = contents_of(self.jaxpr, self.constants, rounded_to).digest
        return hashlib.sha256(f"{self.inequality} {self.equality} {digest}".encode()).hexdigest()

    @cached_property
    def is_transparent(self) -> bool:
        """Whether the digest shows all that it computes."""
        return not contents_of(self.jaxpr, self.constants).opaque

    @cached_property
    def calls_out(self) -> bool:
        """Whether it has a callback, so that even an ignored evaluation is a real call."""
        return any("callback" in equation.primitive.name for equation in equations(self.jaxpr))

    @cached_property
    def length(self) -> int:
        """The number of its operations."""
        return sum(1 for _ in equations(self.jaxpr))

    @cached_property
    def loops(self) -> bool:
        return any(e.primitive.name in ("while", "scan") for e in equations(self.jaxpr))

    @cached_property
    def forward(self) -> bool:
        """Whether JAX has forward derivatives: not through a callback or a `custom_vjp`."""

        def push(inputs: list[Array], x: list[Array]) -> Array:
            def along(scale: Array) -> Array:
                return jax.jvp(lambda x: self(inputs, x), (x,), ([scale * a for a in x],))[1]

            return jax.vmap(along)(jnp.ones(1))  # a custom_vjp objects only when batched

        return self._traces(push)

    @cached_property
    def reverse(self) -> bool:
        """Whether JAX has reverse derivatives: not through a callback or a `while_loop`."""
        return self._traces(jax.grad(lambda inputs, x: self(inputs, x).sum(), argnums=1))

    @cached_property
    def largest_value(self) -> int:
        """The size of the largest array computed from x. A batch holds one for each point."""
        return _largest(self.jaxpr, self.jaxpr.invars[-len(self._x) :])

    def _run(self, jaxpr: Jaxpr, inputs: list[Array], x: list[Array]) -> list[Array]:
        supply = iter(inputs)
        constants = [next(supply) if c is None else c for c in self.constants]
        mesh = jax.sharding.get_abstract_mesh()
        runnable = self.own((jaxpr, mesh), partial(_runnable, jaxpr, mesh))
        return jax.core.eval_jaxpr(runnable, constants, *supply, *x)

    @cached_property
    def _unstacked(self) -> Jaxpr:
        makers = {id(v): equation for equation in self.jaxpr.eqns for v in equation.outvars}

        def pieces(vector: Any) -> list[Any]:
            maker: Any = makers.get(id(vector))
            joins = maker is not None and maker.primitive.name in _JOINING and vector.aval.ndim == 1
            joins = joins and maker.params.get("dimensions") is None  # a reshape can transpose
            if joins and sum(part.aval.size for part in maker.invars) == vector.aval.size:
                return [piece for part in maker.invars for piece in pieces(part)]
            return [vector]

        return self.jaxpr.replace(outvars=pieces(self.jaxpr.outvars[0]))

    def _traces(self, function: Callable[..., Any]) -> bool:
        try:
            with jax.sharding.use_abstract_mesh(meshes.NO_MESH):
                jax.eval_shape(function, self._inputs, self._x)
        except (TypeError, ValueError, NotImplementedError):
            interrupts.check()  # the answer is kept, and Ctrl-C can come out of JAX as one of these
            return False
        return True


def _runnable(jaxpr: Jaxpr, mesh: jax.sharding.AbstractMesh) -> Jaxpr:
    """The program as it is run: under the present mesh, and with LAPACK calls that cannot hang."""
    if not mesh.empty:
        jaxpr = rewriting.open_edited(jaxpr, partial(meshes.under, mesh))
    return rewriting.open_edited(jaxpr, lapack.with_twins)


def _with_copies(traced: ClosedJaxpr) -> ClosedJaxpr:
    """The same trace with copies of its NumPy arrays, which the user may write to later.

    JAX's conversion of such an array must not be kept: while it exists, JAX takes it for the array.
    """

    def holds_arrays(jaxpr: Jaxpr) -> bool:
        calls = (e.params["jaxpr"] for e in equations(jaxpr) if e.primitive.name == "jit")
        return any(call.consts for call in calls)

    def copied(equation: JaxprEqn) -> JaxprEqn:
        closed = (item for item in equation.params.items() if isinstance(item[1], ClosedJaxpr))
        inner: dict[str, Any] = {name: _with_copies(program) for name, program in closed}
        if "branches" in equation.params:
            inner["branches"] = tuple(map(_with_copies, equation.params["branches"]))
        return equation.replace(params=equation.params | inner)

    jaxpr = traced.jaxpr
    if not traced.consts and not holds_arrays(jaxpr):
        return traced
    copies = [c if isinstance(c, Array) or is_traced(c) else np.array(c) for c in traced.consts]
    return ClosedJaxpr(jaxpr.replace(eqns=list(map(copied, jaxpr.eqns))), copies)


def _largest(jaxpr: Jaxpr, sources: Any) -> int:
    varying = set(map(id, sources))
    largest = 0
    for equation in jaxpr.eqns:
        reached = [id(variable) in varying for variable in equation.invars]
        if any(reached):
            varying.update(map(id, equation.outvars))
            largest = max(largest, *(getattr(v.aval, "size", 0) for v in equation.outvars), 0)
            for inner in jaxprs_in_params(equation.params):
                # In a loop, what varies at first spreads, so there everything is taken to.
                called = len(inner.invars) == len(reached) and equation.primitive.name != "scan"
                given = [v for k, v in enumerate(inner.invars) if not called or reached[k]]
                largest = max(largest, _largest(inner, given))
    return largest
