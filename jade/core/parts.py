"""The one interface of everything that searches: a part asks for points, and is told the answers.

A part never calls the model. It is a pair of pure functions over a memory of its own, so the same
part runs fused with the model, stepped from Python, or through the user's `ask` and `tell`.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jade.core.box import Box
from jade.core.constraints import Constraints
from jade.core.ledger import Ledger
from jade.support.streams import Stream
from jade.support.xla import Rows

Memory = TypeVar("Memory")
Memories = dict[str, Any]  # of the parts, by name
Mode = Literal["forward", "reverse"]


class Points(NamedTuple):
    """A request for the values at some points."""

    points: Array  # (D, ...)
    notes: Any = None  # what `ask` wants `tell` to know


class Slopes(NamedTuple):
    """A request for the Jacobian at a point, or with `weights` for that sum of its rows."""

    point: Array
    values: Array  # at the point
    weights: Array | None = None
    noise: Array | float = 0.0  # of the values, relative to their change across the box


Request = Points | Slopes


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


class Part(Generic[Memory]):
    """One kind of request, of one shape. A method with several kinds is several parts."""

    name: ClassVar[str]  # of its memory, which the parts of a method share
    wants_slopes: ClassVar[bool] = False

    def price(self, box: Box) -> int:
        """The most evaluations that a request costs."""
        raise NotImplementedError

    def due(self, memory: Memory) -> Array:
        """Whether the part has a request to make."""
        raise NotImplementedError

    def ask(self, run: Run, memory: Memory) -> Request:
        raise NotImplementedError

    def read(self, run: Run, memory: Memory, request: Points, values: Rows) -> Reading:
        """Turn the values (rows, P) at the requested points into what `tell` takes."""
        values = jnp.asarray(values)
        return Reading(values, request.points.reshape(len(request.points), -1), values)

    def tell(self, run: Run, memory: Memory, request: Any, answer: Any) -> Memory:
        """Take the answer. The ledger of `run` already has it."""
        raise NotImplementedError


@dataclass(frozen=True)
class Schedule:
    """What a solver does between generations. This one does nothing."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @property
    def parts(self) -> tuple[Part[Any], ...]:
        """They take their turns as long as any of them is due."""
        return ()

    def open(self, run: Run, points: Array, values: Array) -> Memories:
        """The memories of the schedule and its parts. A part's is idle when it is all zeros."""
        return {}

    def due(self, run: Run, memories: Memories) -> Array | bool:
        """Whether there is something to plan. Every generation asks, so it must be cheap."""
        return False

    def plan(self, run: Run, memories: Memories) -> Memories:
        """Take stock of the work that has ended, and perhaps make a part due."""
        return memories

    def confirmed(self, memories: Memories) -> Array | float:
        """The lowest objective at which a local solve has found a local optimum."""
        return math.inf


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


class Search(Part[Memory]):
    """The part that starts a run and makes its generations. It is due when no other is."""

    name = "search"

    def shape(self, dimension: int) -> tuple[int, int]:
        """The trials per member and the members, K and N."""
        raise NotImplementedError

    def price(self, box: Box) -> int:
        trials, members = self.shape(box.dimension)
        return trials * members

    @property
    def opens_short(self) -> bool:
        """Whether it can begin with a few points in place of a whole population."""
        raise NotImplementedError

    def start(self, box: Box, stream: Stream) -> Array:
        """The first population, (D, N)."""
        raise NotImplementedError

    def open(self, run: Run, points: Array, values: Array) -> Memory:
        raise NotImplementedError

    def converged(self, run: Run, memory: Memory) -> Array | bool:
        """Whether the run may end with budget to spare."""
        raise NotImplementedError

    def schedule(self, model: Traits) -> Schedule:
        raise NotImplementedError
