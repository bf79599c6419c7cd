"""How a batch of fused runs is laid out on one device.

| layout | for | why |
|---|---|---|
| one by one, in one kernel | small problems with local solves, on a CPU | no run waits |
| in lock-step, some at a time | all others | steps fill the vector lanes, or the accelerator |

Either way, the memory for the work does not grow with the number of runs.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jade.core.parts import Search
from jade.drivers import fused, history, program_cache, steps
from jade.drivers.fused import Allowance, Task
from jade.drivers.history import Runs
from jade.drivers.steps import Setup
from jade.models import TracedModel
from jade.result import Result
from jade.support import kernel, meshes, xla
from jade.support.cases import Cases, as_a_case

Tree = TypeVar("Tree")
Finish = Callable[[Task, Runs], Any]  # from one run that has ended to what the user gets

CACHE = 8 * 2**20  # bytes of work in lock-step. On a CPU, larger batches are slower
ACCELERATOR = 2**31  # the same, on an accelerator
MOST_WAITING = 40  # runs with local solves in lock-step on a CPU. More wait for each other longer


class Solved(NamedTuple):
    point: Array  # in search coordinates
    result: Result


def solved(task: Task, run: Runs) -> Solved:
    state, rows = run
    rows = state.ledger.moment() if rows is None else rows  # a stand-in that nothing reads
    return Solved(state.ledger.point, steps.result(task.model.box, state, rows))


def solve(
    finish: Finish,
    working: int,
    search: Search[Any],
    model: TracedModel,
    setup: Setup,
    numbers: Any,
) -> Any:
    """Whole runs as one computation, for use in a transformation. Each needs `working` bytes."""
    if model.program.calls_out:  # under the user's `vmap`, ended runs would go on making real calls
        return sequential_vmap(partial(_traced_now, finish))(search, model, setup, numbers)
    jaxpr = model.program.jaxpr
    if not program_cache.is_jades(search) or jaxpr.effects or meshes.has_a_shard_map(jaxpr):
        return _traced_now(finish, search, model, setup, numbers)
    with xla.compiling_for("cpu"):  # any platform gives the same shapes
        form = jax.eval_shape(partial(_unbegun, finish), search, model, setup)
    batched = partial(_traced_later, finish, working)
    return jax.vmap(partial(as_a_case, batched, form, search, model, setup))(numbers)


def begin(task: Task, setup: Setup, numbers: Array) -> Runs:
    """The first populations of the runs with these numbers."""
    return over_runs(partial(fused.begin, task, setup), numbers)


def advance(task: Task, allowance: Allowance | None, runs: Runs) -> tuple[Runs, Allowance | None]:
    """`fused.advance` for runs with an axis. Return the allowance that each has left."""

    def one_by_one(task: Task, allowance: Allowance | None, runs: Runs) -> Any:
        return _map(lambda run: fused.advance(task, run, allowance), runs)

    if _suits_one_kernel(task.search, task.model):
        with suppress(kernel.UnfitError):
            return kernel.as_one_kernel(one_by_one, task, allowance, runs)
    if _length(runs) == 1:
        return one_by_one(task, allowance, runs)
    runs, left = fused.advance(task, runs, allowance)
    return runs, jax.tree.map(lambda count: jnp.broadcast_to(count, (_length(runs),)), left)


def over_runs(function: Callable[[Any], Tree], runs: Any) -> Tree:
    """`vmap`. A single run goes without, which takes a good part off the wait for compilation."""
    return jax.vmap(function)(runs) if _length(runs) > 1 else _map(function, runs)


def _traced_now(
    finish: Finish, search: Search[Any], model: TracedModel, setup: Setup, numbers: Array
) -> Any:
    """For code of the user's that may have effects, close over tracers, or use devices itself."""
    task = _task(search, model, setup, keeps_history=True)
    runs, _ = advance(task, None, begin(task, setup, numbers))
    return over_runs(partial(finish, task), runs)


def _traced_later(finish: Finish, working: int, cases: Cases, used: Any) -> Any:
    """The runs of all cases (search, model, setup, number), of which only `used` is read."""
    keeps_history = isinstance(used, Solved) and any(used.result.history)
    whole = partial(_whole, finish, keeps_history)

    def one_by_one(leaves: Any) -> Any:
        given = cases.with_leaves(leaves)
        return _map(lambda index: _read(used, whole(given.at(index))), jnp.arange(cases.size))

    def in_lock_step(indices: Array) -> Any:
        if len(indices) == 1:
            return _with_an_axis(whole(cases.at(indices[0])))
        return whole(cases.at(indices), cases.in_axes)

    search, model, *_ = cases.at(0)
    if cases.may_be_a_kernel and _suits_one_kernel(search, model):
        with suppress(kernel.UnfitError):
            return kernel.as_one_kernel(one_by_one, cases.leaves)
    done = _map(in_lock_step, _in_batches(cases.size, _width(search, model, working)))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[: cases.size], done)


def _suits_one_kernel(search: Search[Any], model: TracedModel) -> bool:
    """A quick look, which spares most problems that would not fit from being traced twice."""
    if xla.compiling_for.value != "cpu" or not _has_only_plain_steps(search, model):
        return False
    size = model.box.dimension
    rows = model.constraints.count + 1
    largest = max(search.cost(model.box) * max(size, rows), (rows + size) * size)
    return largest <= kernel.LARGEST_REDUCTION and kernel.fits(model.program.jaxpr)


def _has_only_plain_steps(search: Search[Any], model: TracedModel) -> bool:
    """Whether there are local solves, and none of their parts sorts or factorises."""
    parts = search.schedule(model).parts
    return bool(parts) and all(part.plain for part in (search, *parts))


def _width(search: Search[Any], model: TracedModel, working: int) -> int:
    """How many runs go in lock-step."""
    if xla.compiling_for.value != "cpu":
        return max(ACCELERATOR // working, 1)
    width = max(CACHE // working, 1)
    return min(width, MOST_WAITING) if search.schedule(model).parts else width


def _in_batches(count: int, width: int) -> Array:
    """The indices up to `count`, in rows of equal length. The last is repeated to fill its row."""
    rows = math.ceil(count / width)
    indices = jnp.arange(rows * math.ceil(count / rows))
    return jnp.minimum(indices, count - 1).reshape(rows, -1)


def _whole(finish: Finish, keeps_history: bool, case: Any, in_axes: Any = None) -> Any:
    """One case from beginning to end, or with `in_axes` several in lock-step."""

    def begun(search: Search[Any], model: TracedModel, setup: Setup, number: Array) -> Any:
        task = _task(search, model, setup, keeps_history)
        return task.marks, fused.begin(task, setup, number)

    search, model, *_ = case
    if in_axes is None:
        marks, run = begun(*case)
        task = Task(search, model, marks)
        return finish(task, fused.advance(task, run)[0])
    marks, runs = jax.vmap(begun, in_axes)(*case)
    task = Task(search, model, marks)
    axes = Task._make([*in_axes[:2], 0])
    return jax.vmap(finish, (axes, 0))(task, fused.advance(task, runs, task_axes=axes)[0])


def _unbegun(finish: Finish, search: Search[Any], model: TracedModel, setup: Setup) -> Any:
    """The outcome of a run that ends after its first points, which has the form of any other."""
    task = _task(search, model, setup, keeps_history=True)
    return finish(task, fused.begin(task, setup, jnp.zeros((), int)))


def _task(search: Search[Any], model: TracedModel, setup: Setup, keeps_history: bool) -> Task:
    marks = history.marks_of(search, model.box, setup.budget) if keeps_history else None
    return Task(search, model, marks)


def _read(used: Tree, tree: Tree) -> Tree:
    """Drop the leaves that are not used, so that a kernel does not store them for every case."""
    return jax.tree.map(lambda is_used, leaf: leaf if is_used else None, used, tree)


def _map(function: Callable[[Any], Tree], items: Any) -> Tree:
    """`lax.map`, with no loop for one item."""
    if _length(items) > 1:
        return lax.map(function, items)
    return _with_an_axis(function(jax.tree.map(lambda leaf: leaf.squeeze(0), items)))


def _with_an_axis(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: lax.expand_dims(leaf, (0,)), tree)


def _length(items: Any) -> int:
    return len(jax.tree.leaves(items)[0])
