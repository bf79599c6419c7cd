"""The one interface of everything that searches: a part asks for points, and is told the answers.

A part never calls the model. It is a pair of pure functions over a state of its own, so the same
part runs fused with the model, stepped from Python, or through the user's `ask` and `tell`.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.constraints import Constraints
from jade.core.ledger import Ledger
from jade.result import Evidence
from jade.support.streams import Stream
from jade.support.trees import namespace
from jade.support.xla import Rows

Own = TypeVar("Own")  # a part's own state
Outer = TypeVar("Outer")
Record = TypeVar("Record")
Work = TypeVar("Work")
Mode = Literal["forward", "reverse"]


class Points(NamedTuple):
    """A request for the values at some points."""

    points: Array  # (D, ...)
    notes: Any = None  # what `ask` wants `tell` to know
    wanted: Array | None = None  # if only so many of the first points are to be evaluated

    def wanted_points(self) -> Array | np.ndarray:
        """On the host, the points (D, ...) that are to be evaluated."""
        if self.wanted is None:
            return self.points
        return np.asarray(self.points).reshape(len(self.points), -1)[:, : int(self.wanted)]

    def padded(self, values: Any) -> Any:
        """From the values (rows, P) at the wanted points, a column for every point."""
        if self.wanted is None:
            return values
        lacking = math.prod(self.points.shape[1:]) - values.shape[1]
        return namespace(values).pad(values, ((0, 0), (0, lacking)))


class Derivatives(NamedTuple):
    """A request for the Jacobian at a point, or with `weights` for that sum of its rows."""

    point: Array
    values: Array  # at the point
    weights: Array | None = None
    noise: Array | float = 0.0  # of the values, relative to their change across the box
    steps: Array | None = None  # (D,): of finite differences, if the part has chosen them


Request = Points | Derivatives


class Reading(NamedTuple):
    """What comes of a batch of values: the part's answer, and the points that may be the best."""

    answer: Any
    points: Array  # (D, P)
    values: Array  # (rows, P)
    failed: Array | None = None  # how many gave NaN, if `values` are not all of them


class Run(NamedTuple):
    """What a solver may know of its run.

    Attributes:
        lower, upper: the box of search coordinates, each (D, 1).
        generation: how many generations are done.
        nfev, max_evaluations: the evaluations spent and allowed.
    """

    box: Box
    ledger: Ledger
    stream: Stream
    generation: Array

    @property
    def lower(self) -> Array:
        return self.box.lower[:, None]

    @property
    def upper(self) -> Array:
        return self.box.upper[:, None]

    @property
    def nfev(self) -> Array:
        return self.ledger.nfev

    @property
    def max_evaluations(self) -> Array:
        return self.ledger.budget

    @property
    def constraints(self) -> Constraints:
        return self.ledger.constraints


class Part(Generic[Own]):
    """One kind of request, of one shape. A method with several kinds is several parts."""

    wants_derivatives: ClassVar[bool] = False
    plain: ClassVar[bool] = False  # whether it neither sorts nor factorises, and so fits a kernel

    def cost(self, box: Box) -> int:
        """The most evaluations that a request costs."""
        raise NotImplementedError

    def due(self, now: Own) -> Array:
        """Whether the part has a request to make."""
        raise NotImplementedError

    def ask(self, run: Run, now: Own) -> Request:
        raise NotImplementedError

    def read(self, run: Run, now: Own, request: Points, values: Rows) -> Reading:
        """Turn the values (rows, P) at the requested points into what `tell` takes."""
        values = jnp.asarray(values)
        return Reading(values, request.points.reshape(len(request.points), -1), values)

    def tell(self, run: Run, now: Own, request: Any, answer: Any) -> Own:
        """Take the answer. The ledger of `run` already has it."""
        raise NotImplementedError


@dataclass(frozen=True)
class Nested(Part[Outer]):
    """A part whose state lies inside a larger one, of which it sees nothing else."""

    part: Part[Any]
    get: Callable[[Outer], Any]
    put: Callable[[Outer, Any], Outer]

    @property
    def wants_derivatives(self) -> bool:  # type: ignore[override]
        return self.part.wants_derivatives

    @property
    def plain(self) -> bool:  # type: ignore[override]
        return self.part.plain

    def cost(self, box: Box) -> int:
        return self.part.cost(box)

    def due(self, now: Outer) -> Array:
        return self.part.due(self.get(now))

    def ask(self, run: Run, now: Outer) -> Request:
        return self.part.ask(run, self.get(now))

    def read(self, run: Run, now: Outer, request: Points, values: Rows) -> Reading:
        return self.part.read(run, self.get(now), request, values)

    def tell(self, run: Run, now: Outer, request: Any, answer: Any) -> Outer:
        return self.put(now, self.part.tell(run, self.get(now), request, answer))


def nested(
    parts: Iterable[Part[Any]], get: Callable[[Outer], Any], put: Callable[[Outer, Any], Outer]
) -> tuple[Part[Outer], ...]:
    """The parts of one method, for a state in which `get` finds theirs and `put` replaces it."""
    return tuple(Nested(part, get, put) for part in parts)


class Agenda(NamedTuple, Generic[Record, Work]):
    """The state of a schedule. A checkpoint keeps its two halves by different rules."""

    record: Record  # what the local solves that have ended have shown
    work: Work  # the local solve under way. This is the state of the schedule's parts


@dataclass(frozen=True)
class Schedule:
    """What a solver does between generations. This one does nothing."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @property
    def parts(self) -> tuple[Part[Any], ...]:
        """They take their turns as long as any of them is due."""
        return ()

    def with_x0(self, count: int) -> "Schedule":
        """The schedule of a run whose last `count` first points are the user's own."""
        return self

    def open(self, run: Run, points: Array, values: Array) -> Agenda[Any, Any]:
        """The agenda of a run whose first points these are. Unknown values are NaN."""
        return Agenda(None, None)

    def due(self, run: Run, population: Any, agenda: Agenda[Any, Any]) -> Array | bool:
        """Whether there is something to plan. Every generation asks, so it must be cheap."""
        return False

    def plan(
        self, run: Run, population: Any, agenda: Agenda[Any, Any]
    ) -> tuple[Any, Agenda[Any, Any]]:
        """Take stock of the work that has ended, and perhaps make a part due.

        Return the population, into which a schedule may put what it has found, and the agenda.
        A schedule with no parts has no turns of its own, and plans at the end of each generation.
        """
        return population, agenda

    def confirmed(self, agenda: Agenda[Any, Any]) -> Array | float:
        """The lowest objective at which a local solve has found a local optimum."""
        return math.inf

    def is_satisfied(self, agenda: Agenda[Any, Any]) -> Array | bool:
        """Whether the last plan has found the evidence on which the run ends."""
        return False

    def evidence(self, agenda: Agenda[Any, Any]) -> Evidence | None:
        return None


jax.tree_util.register_static(Schedule)


class Traits(Protocol):
    """What a schedule may know of the model."""

    @property
    def box(self) -> Box: ...

    @property
    def constraints(self) -> Constraints: ...

    @property
    def on_host(self) -> bool: ...

    @property
    def rough(self) -> bool:
        """Whether it has steps, which its derivatives do not show."""
        ...

    @property
    def workers(self) -> int: ...

    def supports(self, mode: Mode) -> bool: ...


class Search(Part[Own]):
    """The part that starts a run and makes its generations. It is due when no other is."""

    def shape(self, dimension: int) -> tuple[int, int]:
        """The trials per member and the members, K and N."""
        raise NotImplementedError

    def cost(self, box: Box) -> int:
        trials, members = self.shape(box.dimension)
        return trials * members

    def next_cost(self, box: Box, population: Own) -> Array | int:
        """What the next generation costs, which is less if the population has shrunk."""
        return self.cost(box)

    @property
    def makes_generations(self) -> bool:
        """If not, it only starts a run, which ends when the schedule has no more to do."""
        return True

    @property
    def opens_short(self) -> bool:
        """Whether it can begin with a few points in place of a whole population."""
        raise NotImplementedError

    def fittest(self, run: Run, points: Array, values: Array) -> Array:
        """Of more first points than a population holds, the indices (N,) of those that stay."""
        raise NotImplementedError

    def start(self, box: Box, stream: Stream) -> Array:
        """The first population, (D, N)."""
        raise NotImplementedError

    def open(self, run: Run, points: Array, values: Array) -> Own:
        """The population of these points. Unknown values are NaN."""
        raise NotImplementedError

    def durable(self, population: Own) -> Any:
        """The arrays of a population that every checkpoint has: its members, and how they did."""
        raise NotImplementedError

    def evaluated(self, run: Run, population: Own) -> tuple[Array, Array]:
        """The points and values for `open`, as far as the durable arrays tell them."""
        raise NotImplementedError

    def converged(self, run: Run, population: Own) -> Array | bool:
        """Whether the run may end with budget to spare."""
        raise NotImplementedError

    def schedule(self, model: Traits) -> Schedule:
        raise NotImplementedError
