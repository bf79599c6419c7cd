"""A function of one case that sees the whole batch, however many `vmap`s have made it.

Under plain `vmap`, each loop of a solve would go on until its slowest case has ended, and all cases
would be in memory at once. So a solve enters the user's program as one primitive. Each `vmap` only
adds an axis to its grid of cases. The solve is traced when the program is lowered, and by then it
is known how many cases there are, for which platform, and which results anything reads.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import batching, mlir, partial_eval

from jade.support import settings, xla

Tree = TypeVar("Tree")


class Cases(NamedTuple):
    """The arguments of a function, for each point of a grid."""

    treedef: Any
    leaves: tuple[Array, ...]
    grid: tuple[int, ...]
    axes: tuple[tuple[int, ...], ...]  # for each leaf, the axes of the grid that it leads with
    may_be_a_kernel: bool  # whether nothing will batch or partition what is made of them

    @property
    def size(self) -> int:
        return math.prod(self.grid)

    def at(self, index: Any) -> Any:
        """The arguments of the case with this flat index. For several, see `in_axes`."""
        strides = [math.prod(self.grid[axis + 1 :]) for axis in range(len(self.grid))]
        place = [index // stride % size for stride, size in zip(strides, self.grid, strict=True)]
        return self.treedef.unflatten(
            xla.gather(leaf, tuple(place[axis] for axis in axes)) if axes else leaf
            for leaf, axes in zip(self.leaves, self.axes, strict=True)
        )

    @property
    def in_axes(self) -> Any:
        """For `vmap`: 0 for an argument that differs between cases, and otherwise `None`."""
        return self.treedef.unflatten(0 if axes else None for axes in self.axes)

    def with_leaves(self, leaves: Any) -> "Cases":
        return self._replace(leaves=tuple(leaves))


# From the cases, and which leaves of the result are read, to the results along one leading axis.
Batched = Callable[[Cases, Any], Any]


@dataclass(frozen=True)
class _Binding:
    """The parameter of the primitive."""

    function: Batched
    treedef: Any
    grid: tuple[int, ...]
    axes: tuple[tuple[int, ...], ...]
    result: Any  # the structure of one case's result
    forms: tuple[jax.ShapeDtypeStruct, ...]  # of its leaves
    used: tuple[bool, ...]
    x64: bool

    def __repr__(self) -> str:
        return f"{getattr(self.function, '__name__', 'cases')}{list(self.grid)}"


def as_a_case(function: Batched, form: Tree, *arguments: Any) -> Tree:
    """The result, of this `form`, that `function` gives for the case of these arguments.

    It has no derivative, and `function` must have no effects and close over no tracers.
    """
    leaves, treedef = jax.tree.flatten(arguments)
    forms = jax.tree.leaves(form)
    call = _Binding(
        function=function,
        treedef=treedef,
        grid=(),
        axes=((),) * len(leaves),
        result=jax.tree.structure(form),
        forms=tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in forms),
        used=(True,) * len(forms),
        x64=jax.enable_x64.value,
    )
    return call.result.unflatten(_cases_p.bind(*map(jnp.asarray, leaves), call=call))


def _lowered(platform: str, context: Any, *operands: Any, call: _Binding) -> Any:
    layout = _layout(call, context.module_context.axis_context)

    def results(*leaves: Array) -> list[Array]:
        with settings.own(), xla.inside_the_users_program(platform), xla.quick_tracing():
            return layout(call, *leaves)

    with jax.enable_x64(call.x64):
        return mlir.lower_fun(results)(context, *operands)


def _layout(call: _Binding, axes: Any) -> Callable[..., list[Array]]:
    """A grid is left to `vmap` if its size is a symbol, or if only XLA can split it."""
    if not all(isinstance(size, int) for size in call.grid):
        return _by_vmap
    if not _is_partitioned(axes):
        return _of_the_grid
    return _by_devices if any(_shares(call.grid)[1]) else _by_vmap


def _is_partitioned(axes: Any) -> bool:
    """Whether the program spans devices, other than by a `shard_map` over all of them."""
    if hasattr(axes, "manual_axes"):
        return any(
            size > 1 for name, size in axes.mesh.shape.items() if name not in axes.manual_axes
        )
    return getattr(axes, "num_devices", 1) > 1


def _of_the_grid(call: _Binding, *leaves: Array, may_be_a_kernel: bool = True) -> list[Array]:
    cases = Cases(call.treedef, leaves, call.grid, call.axes, may_be_a_kernel)
    forms = [form for form, used in zip(call.forms, call.used, strict=True) if used]
    if cases.size == 0:
        return [jnp.zeros(call.grid + form.shape, form.dtype) for form in forms]
    found = call.result.flatten_up_to(call.function(cases, call.result.unflatten(call.used)))
    kept = [leaf for leaf, used in zip(found, call.used, strict=True) if used]
    return [
        lax.convert_element_type(leaf, form.dtype).reshape(call.grid + form.shape)
        for leaf, form in zip(kept, forms, strict=True)
    ]


def _shares(grid: tuple[int, ...]) -> tuple[tuple[int, ...], list[tuple[Any, ...]]]:
    """One device's part of a grid, and for each axis of it the mesh's axes that split it evenly."""
    mesh = jax.sharding.get_abstract_mesh()
    part = list(grid)
    splits: list[tuple[Any, ...]] = [()] * len(grid)
    for name in mesh.auto_axes:
        fitting = [axis for axis, size in enumerate(part) if size % mesh.shape[name] == 0]
        if fitting and mesh.shape[name] > 1:
            part[fitting[0]] //= mesh.shape[name]
            splits[fitting[0]] += (name,)
    return tuple(part), splits


def _by_devices(call: _Binding, *leaves: Array) -> list[Array]:
    """Each device has its own cases and its own loops, and waits for no other."""
    part, splits = _shares(call.grid)
    return jax.shard_map(
        partial(_of_the_grid, replace(call, grid=part)),
        axis_names=set(jax.sharding.get_abstract_mesh().auto_axes),
        in_specs=tuple(jax.P(*(splits[axis] or None for axis in axes)) for axes in call.axes),
        out_specs=jax.P(*(names or None for names in splits)),
        check_vma=False,
    )(*leaves)


def _by_vmap(call: _Binding, *leaves: Array) -> list[Array]:
    one = replace(call, grid=(), axes=((),) * len(leaves))
    function: Callable[..., list[Array]] = partial(_of_the_grid, one, may_be_a_kernel=False)
    for axis in reversed(range(len(call.grid))):
        function = jax.vmap(function, tuple(0 if axis in axes else None for axes in call.axes))
    return function(*leaves)


def _eagerly(*leaves: Array, call: _Binding) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(partial(_cases_p.bind, call=call))(*leaves)


def _shapes(*operands: Any, call: _Binding) -> list[Any]:
    forms = (form for form, used in zip(call.forms, call.used, strict=True) if used)
    whole = jax.NamedSharding(jax.sharding.get_abstract_mesh(), jax.P())
    return [jax.core.ShapedArray(call.grid + f.shape, f.dtype, sharding=whole) for f in forms]


def _with_another_axis(
    operands: Any, dims: Any, *, call: _Binding
) -> tuple[list[Array], list[int]]:
    """The new axis becomes the first of the grid."""
    pairs = list(zip(operands, dims, strict=True))
    size = next(operand.shape[dim] for operand, dim in pairs if dim is not None)
    axes = tuple(
        (0,) * (dim is not None) + tuple(axis + 1 for axis in before)
        for before, dim in zip(call.axes, dims, strict=True)
    )
    leaves = [operand if dim is None else jnp.moveaxis(operand, dim, 0) for operand, dim in pairs]
    results = _cases_p.bind(*leaves, call=replace(call, grid=(size, *call.grid), axes=axes))
    return results, [0] * len(results)


def _without_unread_results(read: list[bool], *rest: Any) -> tuple[list[bool], JaxprEqn | None]:
    equation = next(item for item in rest if isinstance(item, JaxprEqn))  # its place has moved
    if not any(read):
        return [False] * len(equation.invars), None
    call = equation.params["call"]
    flags = iter(read)
    call = replace(call, used=tuple(used and next(flags) for used in call.used))
    kept = [variable for variable, flag in zip(equation.outvars, read, strict=True) if flag]
    return [True] * len(equation.invars), equation.replace(outvars=kept, params={"call": call})


_cases_p = Primitive("jade_cases")
_cases_p.multiple_results = True
_cases_p.def_impl(_eagerly)
_cases_p.def_abstract_eval(_shapes)
batching.primitive_batchers[_cases_p] = _with_another_axis
partial_eval.dce_rules[_cases_p] = _without_unread_results
mlir.register_lowering(_cases_p, partial(_lowered, "cpu"), platform="cpu")
mlir.register_lowering(_cases_p, partial(_lowered, "accelerator"))
