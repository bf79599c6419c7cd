"""What every solver shares: its state, and `init`, `step`, `ask` and `tell`."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.ledger import Ledger
from jade.models import Model, TracedModel, model_of
from jade.models.box import Box
from jade.models.values import Constraints, check_layouts, pack
from jade.operators.random import Stream, key_words, stream_of
from jade.problem import Problem, check_problem
from jade.result import Result
from jade.solvers.checks import check_number, check_whole
from jade.trees import Node, float_dtype, is_traced


class State(NamedTuple):
    """One run between two generations. Its structure and dtypes never change."""

    stream: Stream
    generation: Array
    members: Array  # search coordinates, (D, N)
    memory: Any  # the members' scores, and whatever else the solver keeps
    ledger: Ledger
    running: Array  # whether the budget and the target allow another generation

    @property
    def nfev(self) -> Array:
        return self.ledger.nfev


class Trials(NamedTuple):
    points: Array  # (D, K, N)
    notes: Any = None  # what `propose` wants `select` to know


class Plan(NamedTuple):
    """What a run starts from, checked."""

    key: Array
    budget: Array
    target: Array
    x0: Array | None


class Solver(Node):
    """An immutable set of settings, with pure functions over a `State`.

    A subclass says how large it is, how it starts, and how it proposes and selects trials.
    """

    def init(
        self,
        problem: Problem,
        key: Any,
        *,
        args: tuple[Any, ...] = (),
        max_evaluations: Any = None,
        target: Any = None,
        x0: Any = None,
        values: tuple[Any, ...] | None = None,
    ) -> State:
        """Evaluate the first population, and return the state of run 0 of `minimize`.

        To evaluate that population yourself, get it from `sample` and pass
        `values=(fun, inequality, equality)`, as for `tell`.
        """
        if values is None:
            model = model_of(problem, args)
            return self._begin(model, self._plan(model.box, key, max_evaluations, target, x0), 0)
        if not isinstance(values, tuple) or not 1 <= len(values) <= 3:
            raise TypeError("values must be the tuple (fun, inequality, equality)")
        box = _box_of(problem)
        plan = self._plan(box, key, max_evaluations, target, x0)
        points = _first_points(self, box, plan, 0)
        given = (*values, None, None)
        packed, inequality, equality = pack((given[0], given[1], given[2]), points.shape[1:])
        return _open(self, plan, 0, points, packed.T, Constraints(inequality, equality, problem))

    def step(self, problem: Problem, state: State, *, args: tuple[Any, ...] = ()) -> State:
        """Do one generation: `ask`, evaluate, `tell`, and a local solve if one is due.

        Once `state.running` is false, the result no longer changes.
        """
        model = model_of(problem, args)
        _check_state(model.box, state)
        if isinstance(model, TracedModel):
            return _traced_step(self, model, state)
        return self._step(model, state) if state.running else state

    def sample(self, problem: Problem, key: Any, *, x0: Any = None) -> Any:
        """Return the first population, with a leading axis of points on every leaf."""
        box = _box_of(problem)
        return _decode(box, _first_points(self, box, self._plan(box, key, None, None, x0), 0))

    def ask(self, problem: Problem, state: State) -> Any:
        """Return the next generation's points, with a leading axis of points on every leaf."""
        box = _box_of(problem)
        _check_state(box, state)
        return _decode(box, _propose(self, box, state).points)

    def tell(
        self, problem: Problem, state: State, fun: Any, inequality: Any = None, equality: Any = None
    ) -> State:
        """Take the values at the points of `ask(problem, state)`, in their order."""
        box = _box_of(problem)
        _check_state(box, state)
        trials = _propose(self, box, state)
        shape = trials.points.shape[1:]
        values, *layouts = pack((fun, inequality, equality), (shape[0] * shape[1],))
        check_layouts(state.ledger.constraints, *layouts)
        return _accept(self, box, state, trials, values.T)

    def result(self, problem: Problem, state: State) -> Result:
        """Return the best so far. Its history has one row, the present."""
        return _result(_box_of(problem), state)

    def replace(self, **settings: Any) -> Self:
        """Return a copy with some settings changed."""
        return dataclasses.replace(self, **settings)  # type: ignore[type-var]

    def _size(self, dimension: int) -> tuple[int, int]:
        """Return the trials per member and the members, K and N, or say what is needed."""
        raise NotImplementedError

    def _default_budget(self, dimension: int) -> int:
        raise NotImplementedError

    def _start(self, stream: Stream, dimension: int) -> Array:
        """Return the first population in the unit box."""
        raise NotImplementedError

    def _remember(self, members: Array, values: Array, ledger: Ledger) -> Any:
        """Return the memory of a first population."""
        raise NotImplementedError

    def _propose(self, box: Box, state: State, stream: Stream) -> Trials:
        raise NotImplementedError

    def _evaluate(self, model: Model, points: Array) -> Any:
        """Return the values in the form that `_select` is fastest with."""
        return model.evaluate(points)

    def _select(self, box: Box, state: State, trials: Trials, values: Array) -> State:
        """Return the state with its members, memory and ledger brought up to date."""
        raise NotImplementedError

    def _refine(self, model: Model, state: State) -> State:
        """Do any work that needs more of the model than a batch of values."""
        return state

    def _plan(self, box: Box, key: Any, budget: Any, target: Any, x0: Any) -> Plan:
        members = self._size(box.dimension)[1]
        largest = np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
        if budget is None:
            budget = min(self._default_budget(box.dimension), largest)
        if is_traced(budget):
            budget = jnp.asarray(budget, int)
        else:
            budget = check_whole("max_evaluations", budget, 1, largest)
            if budget < members:
                raise ValueError(
                    f"max_evaluations is {budget}, but the first population needs {members}; "
                    "raise it, or lower the solver's population_size"
                )
        if target is not None:
            check_number("target", target, -np.inf, np.inf)
        if x0 is not None:
            x0 = box.encode(x0, "x0")
            if x0.shape[1] > members:
                raise ValueError(f"x0 holds {x0.shape[1]} points, the population only {members}")
        target = np.nan if target is None else target
        target = target if is_traced(target) else np.asarray(target, float_dtype())
        return Plan(key_words(key), budget, target, x0)

    def _begin(self, model: Model, plan: Plan, run: Any) -> State:
        points = _first_points(self, model.box, plan, run)
        values = model.evaluate(points)
        return _open(self, plan, run, points, values, model.constraints)

    def _blank(self, box: Box, plan: Plan, constraints: Constraints) -> State:
        """The shapes of a state, with no evaluation."""
        points = _first_points(self, box, plan, 0)
        values = np.zeros((constraints.count + 1, points.shape[1]), points.dtype)
        return _open.eval_shape(self, plan, 0, points, values, constraints)

    def _step(self, model: Model, state: State) -> State:
        """One generation. The same lines run compiled, and from Python for a model on the host."""
        trials = _propose(self, model.box, state)
        state = _accept(self, model.box, state, trials, self._evaluate(model, trials.points))
        return self._refine(model, state)

    def _batch(self, dimension: int) -> int:
        trials, members = self._size(dimension)
        return trials * members

    def _generations(self, dimension: int, budget: Any) -> Any:
        """The most generations that a budget holds."""
        return (budget - self._size(dimension)[1]) // self._batch(dimension)


def scheduled(setting: Any, generation: Array | int) -> Array:
    """The value of a setting that is a number, or an optax schedule of the generation."""
    return jnp.asarray(setting(generation) if callable(setting) else setting, jnp.float32)


@jax.jit
def _first_points(solver: Solver, box: Box, plan: Plan, run: Any) -> Array:
    unit = solver._start(stream_of(plan.key, run).fork(0), box.dimension).astype(box.lower.dtype)
    points = box.clip(box.lower[:, None] * (1 - unit) + box.upper[:, None] * unit)
    return points if plan.x0 is None else points.at[:, -plan.x0.shape[1] :].set(plan.x0)


@jax.jit
def _open(
    solver: Solver, plan: Plan, run: Any, points: Array, values: Array, constraints: Constraints
) -> State:
    ledger = Ledger.open(points, values, plan.budget, plan.target, constraints)
    return State(
        stream=stream_of(plan.key, run),
        generation=jnp.zeros((), int),
        members=points,
        memory=solver._remember(points, values, ledger),
        ledger=ledger,
        running=ledger.affords(solver._batch(len(points))),
    )


@jax.jit
def _propose(solver: Solver, box: Box, state: State) -> Trials:
    return solver._propose(box, state, state.stream.fork(state.generation + 1))


@jax.jit
def _accept(solver: Solver, box: Box, state: State, trials: Trials, values: Array) -> State:
    state = solver._select(box, state, trials, values)
    return state._replace(
        generation=state.generation + state.running,
        running=state.ledger.affords(solver._batch(box.dimension)),
    )


@jax.jit
def _traced_step(solver: Solver, model: TracedModel, state: State) -> State:
    import chex  # not at the top: `minimize` need not wait for it

    after = solver._step(model, state)
    chex.assert_trees_all_equal_shapes(after, state)
    return after


@jax.jit
def _decode(box: Box, points: Array) -> Any:
    return box.decode(points.reshape(len(points), -1).T)


@jax.jit
def _result(box: Box, state: State) -> Result:
    history = jax.tree.map(lambda value: value[None], state.ledger.moment())
    return state.ledger.result(box, history, state.running)


def _box_of(problem: Problem) -> Box:
    check_problem(problem, ())
    return Box(problem.space)


def _check_state(box: Box, state: Any) -> None:
    if not isinstance(state, State):
        raise TypeError(f"expected the state that init returned, got {type(state).__name__}")
    if state.members.shape[:-1] != (box.dimension,):
        raise ValueError(
            f"the state has members of shape {state.members.shape}, but the problem has "
            f"{box.dimension} variables; for a batch of states, use jax.vmap"
        )
