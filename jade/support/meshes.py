"""Solves under a user's mesh of devices: inside `shard_map`, or over explicit axes.

There an array's type says how it lies on the devices, and JAX wants each loop's carry to keep its
type. Jade's loops begin from constants, and know nothing of meshes. So those types end at the edge
of a solve:

- `untyped` takes them off the arguments of a function, and puts them on its results.
- `traced` takes them out of the trace of a model, which then serves any solve, with or without a
  mesh.
- `under` makes such a trace fit to be run under a mesh.
"""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, new_jaxpr_eqn
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jade.support import rewriting
from jade.support.kernel import equations
from jade.support.trees import is_key, is_traced

Function = TypeVar("Function", bound=Callable[..., Any])

NO_MESH = AbstractMesh((), ())

_PLACEMENTS = ("pvary", "reshard", "sharding_constraint")  # primitives that change no value


def untyped(function: Function) -> Function:
    """For a function of arrays, within a `jit`, in which no device talks to another."""

    @wraps(function)
    def call(*arguments: Any) -> Any:
        mesh = _mesh_of(arguments)
        inner = _with_auto_axes(function, mesh) if mesh.explicit_axes else function
        axes = frozenset().union(*map(_varying, jax.tree.leaves(arguments)))
        return _as_if_invariant(inner, axes, *arguments) if axes else inner(*arguments)

    return cast(Function, call)


def traced(function: Callable[..., Any], *arguments: Any) -> ClosedJaxpr:
    """The trace of a function, with no mesh in it, whatever it is given or closes over."""
    program = jax.make_jaxpr(function)(*jax.tree.map(_plain_form, arguments))
    if _mesh_of(program.consts).empty:
        return program
    _refuse_collectives(program)
    return under(NO_MESH, program)


def under(mesh: AbstractMesh, program: ClosedJaxpr) -> ClosedJaxpr:
    """The same program with plain types. Each equation notes the mesh that it is run under."""
    renamed = cache(lambda variable: type(variable)(_plain_type(variable.aval, mesh)))

    def atom(old: Any) -> Any:
        if isinstance(old, Literal):
            return Literal(_gathered(old.val), _plain_type(old.aval, mesh))
        return renamed(old)

    def equation(old: JaxprEqn) -> JaxprEqn:
        primitive, params = _without_placement(mesh, old)
        inputs = list(map(atom, old.invars))
        outputs = list(map(atom, old.outvars))
        with old.ctx.manager, jax.sharding.use_abstract_mesh(mesh):
            return new_jaxpr_eqn(inputs, outputs, primitive, params, old.effects, old.source_info)

    jaxpr = program.jaxpr
    jaxpr = jaxpr.replace(
        constvars=list(map(atom, jaxpr.constvars)),
        invars=list(map(atom, jaxpr.invars)),
        outvars=list(map(atom, jaxpr.outvars)),
        eqns=list(map(equation, jaxpr.eqns)),
        debug_info=jaxpr.debug_info,
    )
    return ClosedJaxpr(jaxpr, list(map(_gathered, program.consts)))


def has_a_shard_map(jaxpr: Jaxpr) -> bool:
    return any(equation.primitive.name == "shard_map" for equation in equations(jaxpr))


def _mesh_of(tree: Any) -> AbstractMesh:
    """That of the context. Without `jax.set_mesh`, only the arrays know it."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    everywhere = (jax.sharding.get_abstract_mesh(), *meshes)
    return next((mesh for mesh in everywhere if not mesh.empty), NO_MESH)


def _with_auto_axes(function: Callable[..., Any], mesh: AbstractMesh) -> Callable[..., Any]:
    """The results are on every device, but for an axis of cases that a `vmap` has split."""
    whole = NamedSharding(mesh, PartitionSpec())
    return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=whole)


def _as_if_invariant(function: Callable[..., Any], axes: frozenset[Any], *arguments: Any) -> Any:
    """Call `function` as if its arguments were the same on all devices along these `axes`.

    Nothing of such a type may leave the `shard_map`, where JAX would take it at its word. So a
    reverse pass is given the arguments, and computes again what it needs from within.
    """

    def varied(leaf: Array) -> Array:
        """The derivative by an argument that devices share is the sum of theirs."""
        return lax.pcast(leaf, tuple(axes - _varying(leaf)), to="varying")

    @jax.checkpoint
    def inner(*arguments: Any) -> Any:
        invariant = jax.tree.map(partial(_retype_p.bind, varying=frozenset()), arguments)
        return jax.tree.map(partial(_retype_p.bind, varying=axes), function(*invariant))

    return inner(*jax.tree.map(varied, arguments))


def _varying(array: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which devices may hold different values."""
    return jax.typeof(array).manual_axis_type.varying


def _refuse_collectives(program: ClosedJaxpr) -> None:
    """Without its types, a sum over devices would get a wrong derivative."""
    talks = any(hasattr(effect, "name") for effect in program.effects)
    results = (result for equation in equations(program.jaxpr) for result in equation.outvars)
    if talks and any(result.aval.manual_axis_type.varying for result in results):  # type: ignore[attr-defined]
        raise TypeError(
            "inside shard_map each device solves by itself, so the functions cannot use an axis "
            "of the mesh, as psum and axis_index do; compute that outside and pass it in args"
        )


def _without_placement(mesh: AbstractMesh, equation: JaxprEqn) -> tuple[Primitive, dict[str, Any]]:
    if equation.primitive.name in _PLACEMENTS:
        return lax.copy_p, {}
    if equation.primitive.name == "shard_map":  # the model's own, which brings its mesh
        return equation.primitive, equation.params
    params = rewriting.inner_programs_edited(equation, partial(under, mesh))
    backward = partial(rewriting.through, partial(_traced_as_meant, mesh, equation))
    params |= rewriting.backward_wrapped(equation, backward)
    unplaced = {name: None for name, value in params.items() if isinstance(value, NamedSharding)}
    return equation.primitive, params | unplaced


def _traced_as_meant(
    mesh: AbstractMesh, equation: JaxprEqn, rule: Callable[..., Any], *arrays: Array
) -> ClosedJaxpr:
    """JAX checks what a backward rule returns against the types that its equation was made with."""
    kinds: list[Any] = [operand.aval for operand in equation.invars]
    varying = frozenset().union(*(kind.manual_axis_type.varying for kind in kinds))
    with equation.ctx.manager:
        meant = next((k.sharding.mesh for k in kinds if not k.sharding.mesh.empty), NO_MESH)
        forms = (_retyped(_plain_type(jax.typeof(a), meant), varying=varying) for a in arrays)
        program = jax.make_jaxpr(rule)(*forms)
    return under(mesh, program)


def _plain_form(array: Any) -> Any:
    if isinstance(array, jax.ShapeDtypeStruct):
        return array
    kind = jax.typeof(array)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _plain_type(kind: Any, mesh: AbstractMesh) -> Any:
    if not isinstance(kind, jax.core.ShapedArray):
        return kind
    whole = NamedSharding(mesh, PartitionSpec())
    return jax.core.ShapedArray(kind.shape, kind.dtype, kind.weak_type, sharding=whole)


def _gathered(constant: Any) -> Any:
    """A constant that lies on a mesh, or was made under one, as one that knows of none."""
    if isinstance(constant, np.ndarray):
        return constant.view()  # JAX's own kind of NumPy array keeps its type, but a view does not
    if not isinstance(constant, Array) or is_traced(constant) or is_key(constant):
        return constant
    return constant if jax.typeof(constant).sharding.mesh.empty else np.asarray(constant)


def _retyped(kind: Any, *, varying: frozenset[Any]) -> Any:
    mesh = jax.sharding.get_abstract_mesh() if varying else kind.sharding.mesh
    sharding = NamedSharding(mesh, kind.sharding.spec)
    axes = kind.manual_axis_type.update(varying=varying)
    return kind.update(sharding=sharding, manual_axis_type=axes)


def _typed_back(cotangent: Array, operand: Any, *, varying: frozenset[Any]) -> list[Array]:
    return [_retype_p.bind(cotangent, varying=operand.aval.manual_axis_type.varying)]


# The identity, with a result of another type. Unlike that of `pcast`, its transpose sums nothing.
_retype_p = Primitive("jade_retype")
_retype_p.def_impl(lambda array, varying: array)
_retype_p.def_abstract_eval(_retyped)
ad.deflinear2(_retype_p, _typed_back)
batching.defvectorized(_retype_p)
mlir.register_lowering(_retype_p, lambda context, operand, varying: [operand])
