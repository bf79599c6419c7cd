"""A problem whose functions JAX can trace."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.models.box import Box
from jade.models.values import Constraints, pack
from jade.problem import Function, Problem
from jade.trees import Layout, Node, Static, float_dtype, is_traced
from jade.xla import UNROLLED, WIDE, Rows, materialise, materialise_apart, rows_of

Carry = TypeVar("Carry")
Mode = Literal["forward", "reverse"]

_JOINING = ("concatenate", "stack", "reshape", "broadcast_in_dim")
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class TracedModel(Node):
    """A box, and a program that gives the values at a point of it."""

    _static = ("program",)

    def __init__(self, problem: Problem, args: tuple[Any, ...]) -> None:
        self.box = Box(problem.space)
        self.program, self.inputs = _program_of(problem, self.box.layout, args)
        self.constraints = Constraints(self.program.inequality, self.program.equality, problem)

    def at(self, point: Array) -> Array:
        return self.program(self.inputs, jax.tree.leaves(self.box.decode(point)))

    def evaluate(self, points: Array) -> Array:
        """Return values (rows, P) for points (D, ...), which are P in all."""
        blocks = self._blocks(points)
        if self.constraints.count >= WIDE:
            return materialise(jnp.concatenate([block.T for block in blocks], axis=1).T)
        return materialise(jnp.concatenate(blocks))

    def evaluate_rows(self, points: Array) -> Rows:
        """`evaluate`, with a few rows kept apart: XLA would not vectorise joining them."""
        if self.constraints.count >= UNROLLED:
            return self.evaluate(points)
        return materialise_apart([row for block in self._blocks(points) for row in rows_of(block)])

    def _blocks(self, points: Array) -> list[Array]:
        def pieces(point: Array) -> list[Array]:
            return self.program.pieces(self.inputs, jax.tree.leaves(self.box.decode(point)))

        points = points.reshape(len(points), -1)
        if len(points) > WIDE:
            return [a.reshape(len(a), -1).T for a in jax.vmap(pieces)(points.T)]
        return [a.reshape(-1, points.shape[1]) for a in jax.vmap(pieces, 1, -1)(points)]

    def supports(self, mode: Mode) -> bool:
        return self.program.forward if mode == "forward" else self.program.reverse

    @property
    def differentiable(self) -> bool:
        return self.program.forward or self.program.reverse

    def differentiate(self, function: Function, has_aux: bool = False) -> Function:
        """The Jacobian of a function that calls this model, in a mode that the model has."""
        return (jax.jacfwd if self.program.forward else jax.jacrev)(function, has_aux=has_aux)

    def jacobian(self, point: Array) -> Array:
        return self.differentiate(self.at)(point)

    @staticmethod
    def repeat(
        going: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        return lax.while_loop(going, body, carry)


class Program:
    """The user's functions, traced once to a function of arrays alone.

    Its inputs are the arrays among `args`, and any traced values that the functions close over.
    Making those explicit is what lets derivatives of the answer reach them.
    """

    def __init__(self, problem: Problem, layout: Layout, args: tuple[Any, ...]) -> None:
        leaves, treedef = jax.tree.flatten(args)

        def values(arrays: list[Any], x: list[Array]) -> Array:
            supply = iter(arrays)
            given = jax.tree.unflatten(
                treedef, [next(supply) if _is_array(a) else a for a in leaves]
            )
            outputs = _explained(problem).evaluate(layout.treedef.unflatten(x), *given)
            packed, self.inequality, self.equality = pack(outputs)
            return jnp.asarray(packed)

        self._x = [jax.ShapeDtypeStruct(shape, float_dtype()) for shape in layout.shapes]
        arrays = list(filter(_is_array, leaves))
        traced = jax.make_jaxpr(values)(arrays, self._x)
        self.jaxpr = traced.jaxpr
        self.captured = list(filter(is_traced, traced.consts))
        self._constants = [None if is_traced(c) else c for c in traced.consts]
        self._inputs = jax.eval_shape(lambda: self.captured + arrays)

    def __call__(self, inputs: list[Any], x: list[Array]) -> Array:
        return self._run(self.jaxpr, inputs, x)[0]

    def pieces(self, inputs: list[Any], x: list[Array]) -> list[Array]:
        """The values from before they were joined. Under `vmap`, joining would transpose them."""
        return self._run(self._unstacked, inputs, x)

    def _run(self, jaxpr: Any, inputs: list[Any], x: list[Array]) -> list[Array]:
        supply = iter(inputs)
        constants = [next(supply) if c is None else c for c in self._constants]
        return jax.core.eval_jaxpr(jaxpr, constants, *supply, *x)

    @cached_property
    def _unstacked(self) -> Any:
        makers = {id(v): equation for equation in self.jaxpr.eqns for v in equation.outvars}

        def pieces(vector: Any) -> list[Any]:
            maker: Any = makers.get(id(vector))
            joins = maker is not None and maker.primitive.name in _JOINING and vector.aval.ndim == 1
            joins = joins and maker.params.get("dimensions") is None  # a reshape can transpose
            if joins and sum(part.aval.size for part in maker.invars) == vector.aval.size:
                return [piece for part in maker.invars for piece in pieces(part)]
            return [vector]

        return self.jaxpr.replace(outvars=pieces(self.jaxpr.outvars[0]))

    @cached_property
    def text(self) -> str:
        """The program in full: printing a jaxpr leaves out its arrays."""
        used = (v.val for eqn in self.jaxpr.eqns for v in eqn.invars if hasattr(v, "val"))
        arrays = (np.asarray(a) for a in (*self._constants, *used) if a is not None)
        return str(self.jaxpr) + hashlib.sha256(b"".join(a.tobytes() for a in arrays)).hexdigest()

    @cached_property
    def forward(self) -> bool:
        """Whether JAX has forward derivatives: not through a callback or a `custom_vjp`."""

        def push(inputs: list[Any], x: list[Array]) -> Array:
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
        varying = {id(variable) for variable in self.jaxpr.invars[-len(self._x) :]}
        largest = 0
        for equation in self.jaxpr.eqns:
            if any(id(variable) in varying for variable in equation.invars):
                varying.update(map(id, equation.outvars))
                largest = max(largest, *(getattr(v.aval, "size", 0) for v in equation.outvars), 0)
        return largest

    def _traces(self, function: Callable[..., Any]) -> bool:
        try:
            jax.eval_shape(function, self._inputs, self._x)
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True


_programs: OrderedDict[Any, Program] = OrderedDict()
_KEPT = 128


def _program_of(
    problem: Problem, layout: Layout, args: tuple[Any, ...]
) -> tuple[Program, list[Any]]:
    """Trace a problem, or find it traced: the same `Program` is the same compilation."""
    leaves, treedef = jax.tree.flatten(args)
    functions = (problem.objective, problem.inequality, problem.equality)
    key = (
        tuple(map(Static, functions)) if problem._joint is None else Static(problem._joint),
        layout,
        float_dtype(),
        treedef,
        tuple(_signature(a) if _is_array(a) else Static(a) for a in leaves),
    )
    program = _programs.pop(key, None) or Program(problem, layout, args)
    if not program.captured:  # captured values belong to the caller's trace, and end with it
        _programs[key] = program
        if len(_programs) > _KEPT:
            _programs.popitem(last=False)
    captured, program.captured = program.captured, []
    return program, captured + list(filter(_is_array, leaves))


def _is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, Array | bool | int | float | complex)


def _signature(array: Any) -> tuple[Any, ...]:
    kind = jax.typeof(array)
    return kind.shape, kind.dtype


def _explained(problem: Problem) -> Problem:
    """Return the problem with JAX's tracing errors turned into advice that names the function."""

    def explain(name: str, function: Function) -> Function:
        def explained(*arguments: Any) -> Any:
            try:
                return function(*arguments)
            except (*_UNTRACEABLE, ValueError) as error:
                # NumPy reports a traced value stored into its array as a ValueError.
                if not any(isinstance(e, _UNTRACEABLE) for e in (error, error.__cause__)):
                    raise
                raise TypeError(
                    f"JAX cannot trace the {name} function: it uses `if`, `math`, NumPy or "
                    "another Python value of x or args. Write it with jax.numpy (jnp.where for "
                    "`if`), or run it as it is with problem.on_host()."
                ) from error

        return explained

    roles = {"objective": "objective", "inequality": "inequality", "equality": "equality"}
    roles["_joint"] = "model"
    functions = {field: getattr(problem, field) for field in roles}
    return problem._replace(
        **{k: explain(roles[k], f) for k, f in functions.items() if f is not None}
    )
