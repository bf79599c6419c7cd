"""`jade.Solver`: the methods that an algorithm writes, and those that it gets."""

import dataclasses
import inspect
import re
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.constraints import Constraints
from jade.core.parts import Mode, Run, Schedule, Traits
from jade.core.scores import Score
from jade.drivers import fused, manual, programs, steps
from jade.drivers.compiling import Precompiled
from jade.drivers.steps import Setup, State
from jade.local.portfolio.methods import schedule_for
from jade.models import Model, TracedModel, model_of
from jade.models.host.host_model import NOT_IN_A_TRANSFORMATION
from jade.models.values import check_layouts, pack
from jade.operators.population import Memory, Population
from jade.operators.selection import total_score
from jade.problem import Problem, check_problem
from jade.result import Result
from jade.solvers.generation import Generation
from jade.solvers.setup import setup_of
from jade.support import settings
from jade.support.checks import check_whole
from jade.support.streams import Stream
from jade.support.trees import Node, is_traced
from jade.support.xla import Rows


@dataclass(frozen=True, kw_only=True)
class Solver(Node, Generic[Memory], static=("population_size",)):
    """A population search, as a frozen dataclass of settings with a few pure methods.

    A subclass writes `propose`, and overrides `select` and the others where it needs to. It gets
    constraints, budgets, batched runs, devices, checkpoints and the studies. A setting annotated
    `int`, `bool` or `str` may set shapes. Other settings are traced, so they can be swept.

    Points are in search coordinates, variables by members: (D, N). A discrete variable's
    coordinate is continuous too, and is rounded for the model.
    """

    population_size: int = 50

    # A subclass may make these into settings, as `local_solves: bool = True`.
    local_solves = False  # whether the default solver's local solves work between generations
    stop_early = False  # whether its stopping rule, which rests on them, may end a run
    narrows = False  # whether `propose` and `select` may get narrower arrays once it has shrunk

    # What an algorithm writes

    def propose(
        self, run: Run, population: Population[Memory], key: Array
    ) -> Array | tuple[Array, Any]:
        """Return the trials (D, N), or (D, K, N) for K a member. Jade clips them to the box.

        With `(trials, notes)`, `select` finds the notes as the trials' `memory`.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define propose(run, population, key)"
        )

    def select(
        self, run: Run, population: Population[Memory], trials: Population[Any], key: Array
    ) -> Population[Memory]:
        """Return the next population, from each member's best trial. Here the better one stays."""
        return population.take(trials, trials.beats(population))

    def start(self, dimension: int, key: Array) -> Array:
        """Return the first population in the unit box, (D, N). Here it is uniform."""
        return Stream.of(key).uniform((dimension, self.shape(dimension)[1]))

    def prepare(self, run: Run, first: Population[None]) -> Population[Any]:
        """Return the first population, now evaluated, with the solver's `memory`."""
        return first

    def score(self, run: Run, values: Rows) -> Score:
        """What points are compared by. Here the violation is the sum over the constraints."""
        return total_score(run.constraints, values)

    def converged(self, run: Run, population: Population[Memory]) -> Array | bool:
        """Whether a run ends before its budget does."""
        return False

    def shape(self, dimension: int) -> tuple[int, int]:
        """Return the trials per member and the members, K and N."""
        return 1, self.population_size

    def default_budget(self, dimension: int) -> int:
        """The evaluations of a run that has no `max_evaluations`."""
        return min(10_000 * dimension, max(1_000_000, 2_000 * dimension))

    def schedule(self, model: Traits) -> Schedule:
        """The parts that work between generations."""
        local_solves = schedule_for(model, self.stop_early) if self.local_solves else None
        return local_solves or Schedule()

    def opening(self, dimension: int, workers: int) -> int | None:
        """How few points it can begin with when they are dear; `None` for a whole population."""
        return None

    @property
    def makes_generations(self) -> bool:
        """If not, it has no population, and its schedule does all the work."""
        return True

    # What it gets

    @settings.own()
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
        box = _box_of(problem)
        search = Generation(self)
        setup = check_solve(self, problem, box, key, max_evaluations, target, x0)
        points = programs.first_points(search, box, setup, 0)
        model: Traits
        if values is None:
            model = model_of(problem, args)
            packed = _first_values(model, points, setup)
        elif isinstance(values, tuple) and 1 <= len(values) <= 3:
            given = (*values, None, None)
            workers = problem.host.workers if problem.host else 1
            sampled = check_solve(self, problem, box, key, None, None, x0).opening
            packed, *layouts = pack((given[0], given[1], given[2]), (int(sampled),))
            if not is_traced(setup.budget) and sampled > setup.budget:
                raise ValueError(f"max_evaluations is less than the {sampled} points of `sample`")
            constraints = Constraints(layouts[0], layouts[1], problem)
            packed = setup.x0_last(packed.T)
            model = _Elsewhere(box, constraints, workers)
            setup = setup._replace(opening=sampled)
        else:
            raise TypeError("values must be the tuple (fun, inequality, equality)")
        state = _begin(
            search, search.schedule(model), box, model.constraints, setup, points, packed
        )
        return manual.planned(search, box, state)

    @settings.own()
    def step(self, problem: Problem, state: State, *, args: tuple[Any, ...] = ()) -> State:
        """Do one generation, and a local solve if one is due.

        Once `state.running` is false, the result no longer changes.
        """
        model = model_of(problem, args)
        _check_state(model.box, state)
        if isinstance(model, TracedModel):
            return model.program.jit(fused.generation)(Generation(self), model, state)
        if is_traced(state):
            raise TypeError(NOT_IN_A_TRANSFORMATION)
        exact = model.jacobians is not None
        return programs.Stepper(Generation(self), model.box, exact).generation(model, state)

    @settings.own()
    def sample(self, problem: Problem, key: Any, *, x0: Any = None) -> Any:
        """Return the first population, with a leading axis of points. `x0` comes first."""
        box = _box_of(problem)
        setup = check_solve(self, problem, box, key, None, None, x0)
        points = programs.first_points(Generation(self), box, setup, 0)
        return _x_of(box, setup.x0_first(points[:, -int(setup.opening) :]))

    @settings.own()
    def ask(self, problem: Problem, state: State) -> Any:
        """Return the next points, with a leading axis on every leaf: a generation, or fewer."""
        box = _box_of(problem)
        _check_state(box, state)
        points, count = manual.ask(Generation(self), box, state)
        x = _x_of(box, points)
        return x if count is None else jax.tree.map(lambda leaf: _first(count, leaf), x)

    @settings.own()
    def tell(
        self, problem: Problem, state: State, fun: Any, inequality: Any = None, equality: Any = None
    ) -> State:
        """Take the values at the points of `ask(problem, state)`, in their order."""
        box = _box_of(problem)
        search = Generation(self)
        _check_state(box, state)
        counts = manual.counts(search, box, state)
        given = len(fun) if isinstance(fun, list | tuple) or np.ndim(fun) else 0
        count = given if given in counts else counts[0]
        values, *layouts = pack((fun, inequality, equality), (count,))
        check_layouts(state.ledger.constraints, *layouts)
        return manual.tell(search, box, state, values.T)

    @settings.own()
    def result(self, problem: Problem, state: State) -> Result:
        """Return the best so far. Its history has one row, the present."""
        box = _box_of(problem)
        result = _result(box, state)
        if box.has_words:
            return result._replace(x=box.decode(np.asarray(state.ledger.point), np))
        return result

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some settings changed."""
        return dataclasses.replace(self, **changes)

    def __post_init__(self) -> None:
        size = check_whole("population_size", self.population_size, 1)
        object.__setattr__(self, "population_size", size)

    def __init_subclass__(cls) -> None:
        written = {name: str(kind) for name, kind in inspect.get_annotations(cls).items()}
        super().__init_subclass__(static=(name for name in written if _sets_shapes(written[name])))


def check_solve(
    solver: Solver[Any], problem: Problem, box: Box, key: Any, budget: Any, target: Any, x0: Any
) -> Setup:
    if loose := set(vars(solver)) - {field.name for field in dataclasses.fields(solver)}:
        raise TypeError(
            f"{type(solver).__name__} sets {min(loose)} outside its fields; make it a "
            "@dataclass(frozen=True) with a field for each setting"
        )
    return setup_of(solver, problem, box, key, budget, target, x0)


class _Elsewhere(NamedTuple):
    """A model that the user evaluates."""

    box: Box
    constraints: Constraints
    workers: int
    on_host: bool = True
    rough: bool = False

    def supports(self, mode: Mode) -> bool:
        return False


def _sets_shapes(annotation: str) -> bool:
    words = set(re.findall(r"\w+", annotation))
    return bool(words & {"int", "bool", "str", "Literal"}) and not words & {"float", "Array"}


def _first_values(model: Model, points: Array, setup: Setup) -> Array | np.ndarray:
    count = setup.opening
    if isinstance(model, TracedModel):
        return model.compiled_evaluate(points if is_traced(count) else points[:, -int(count) :])
    if is_traced(points):
        raise TypeError(NOT_IN_A_TRANSFORMATION)
    values = model.evaluate(setup.x0_first(np.asarray(points)[:, -int(count) :]))
    if not model.reader.knows_the_form:
        raise ValueError("all the first points failed; try another key, or use jade.minimize")
    return setup.x0_last(values)


@Precompiled
def _begin(
    search: Generation,
    schedule: Schedule,
    box: Box,
    constraints: Constraints,
    setup: Setup,
    points: Array,
    values: Array,
) -> State:
    first = steps.First.of(points[:, -values.shape[1] :], values, setup.opening)
    return steps.begin(search, schedule, box, constraints, setup, 0, first)


def _x_of(box: Box, points: Array) -> Any:
    if box.has_words:  # JAX has no arrays of them
        return box.decode(np.asarray(points).reshape(len(points), -1).T, np)
    return _decode(box, points)


def _first(count: int, leaf: Any) -> Any:
    """Cut by NumPy where that can be done, since JAX would compile again for every count."""
    if isinstance(leaf, np.ndarray) or is_traced(leaf):
        return leaf[:count]
    return jax.device_put(np.asarray(leaf)[:count])


@Precompiled
def _decode(box: Box, points: Array) -> Any:
    return box.decode(points.reshape(len(points), -1).T)


@Precompiled
def _result(box: Box, state: State) -> Result:
    history = jax.tree.map(lambda value: value[None], state.ledger.moment())
    return steps.result(box, state, history)


def _box_of(problem: Problem) -> Box:
    check_problem(problem, ())
    return Box(problem.space)


def _check_state(box: Box, state: Any) -> None:
    if not isinstance(state, State):
        raise TypeError(f"expected the state that init returned, got {type(state).__name__}")
    if state.ledger.point.shape != (box.dimension,):
        raise ValueError(
            f"the state has members of shape {state.members.shape}, but the problem has "
            f"{box.dimension} variables; for a batch of states, use jax.vmap"
        )
