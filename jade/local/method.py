"""The protocol of a local method: all that a schedule knows of one.

A method is some parts that share a typed state. No other code reads or edits that state. A
schedule tells a method where to begin with a `Start`, and reads the end from an `Outcome`.
"""

import enum
from typing import ClassVar, Generic, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.parts import Own, Part, Run, Traits
from jade.core.scores import Score, largest_violation, score
from jade.support.trees import zeros

DENSE_ENTRIES = 130_000  # the most in a dense matrix of (constraints + D) × D


class Role(enum.IntEnum):
    """What a method for continuous variables works from, which decides when it gets a turn."""

    GRADIENTS = 0  # exact derivatives, or finite differences
    SAMPLES = 1  # the ranks of random points, for models on which gradients mislead
    SURROGATES = 2  # functions fitted to known points, for dear or noisy models


class Profile(NamedTuple):
    """What decides whether a method suits a model."""

    dimension: int
    workers: int
    entries: int  # of a dense matrix of (constraints + D) × D
    dense: bool  # whether the Jacobian is small enough to hold
    matrix_free: bool  # whether it is not, and JAX has gradients by reverse mode instead
    exact: bool  # whether JAX can differentiate the model, in either mode
    smooth: bool  # whether those derivatives can be relied on: no steps, and no noise

    @staticmethod
    def of(model: Traits) -> "Profile":
        exact = model.supports("forward") or model.supports("reverse")
        dense = is_dense(model)
        return Profile(
            dimension=model.box.dimension,
            workers=model.workers,
            entries=_entries(model),
            dense=dense,
            matrix_free=not dense and model.supports("reverse"),
            exact=exact,
            smooth=exact and not model.rough,
        )


class Survey(NamedTuple):
    """What a run has found out about its model."""

    kinds: Array  # (constraints,): `PLAIN`, `EQUALITY` or `TWIN`; see `twins.py`
    noise: Array  # relative to a row's change across the box; 0 when there is none

    @staticmethod
    def blank(run: Run) -> "Survey":
        return Survey(jnp.zeros(run.constraints.count, jnp.int32), jnp.zeros(()))


class Start(NamedTuple):
    """Where a solve begins, and what it may take for known."""

    point: Array
    survey: Survey
    curvature: Array | None = None  # an earlier solve's, if it ended at `point`; otherwise 0
    warm: bool = False  # whether the last solve differed only in a few discrete variables
    reuses_best: bool = True  # whether the ledger's values serve, if `point` is the best point
    challenges: Array | bool = False  # whether it asks only if it ends at the confirmed optimum
    confirmed: Array | float = np.inf  # the objective down to which the run has such an optimum

    @staticmethod
    def cold(run: Run, point: Array) -> "Start":
        """A start that knows nothing."""
        return Start(point, Survey.blank(run), reuses_best=False)


class Outcome(NamedTuple):
    """Where a solve has ended."""

    point: Array
    values: Array
    multipliers: Array
    optimal: Array  # whether it seems to be a local optimum. That steers the search, and no more
    curvature: Array | None = None  # (D, D): B, where B Bᵀ estimates the inverse Hessian
    confirmed: Array | float = np.inf  # if it has passed a test as one: its value, less rounding

    def score(self, run: Run) -> Score:
        return score(self.values[0], largest_violation(run.constraints.excess(self.values)))

    def least_confirmed(self, run: Run, before: Array) -> Array:
        """The objective down to which a feasible point is a confirmed optimum, with this one."""
        return jnp.fmin(before, jnp.where(self.score(run).violation == 0, self.confirmed, jnp.inf))


class Needs(NamedTuple):
    """What the next solve asks of the schedule."""

    best_point: Array | bool = False  # that it begins at the run's best point
    noise_level: Array | bool = False  # that the model's noise is measured first


class Bill(NamedTuple):
    """What the solve under way has cost and earned so far."""

    evaluations: Array
    improved: Array  # whether it has clearly improved the run's best point


class Verdict(NamedTuple):
    """What a method says when none of its parts is due."""

    ended: Array | bool  # otherwise it has made a part due again
    found: Score  # of the best point of the solve
    weight: Array | int = 1  # what each of its evaluations counts as, against its share


class Method(Generic[Own]):
    """A frozen dataclass that writes `for_model`, `parts`, `start`, `stop` and `outcome`.

    The other functions are for methods that learn from solve to solve, or that direct others.
    """

    role: ClassVar[Role] = Role.GRADIENTS
    hands_over: ClassVar[bool] = False  # whether another method goes on from its first answer

    @classmethod
    def for_model(cls, model: Profile) -> Self | None:
        """The method as it suits this model, or `None` if it does not."""
        raise NotImplementedError

    @property
    def parts(self) -> tuple[Part[Own], ...]:
        """Of those that are due, the first has the turn."""
        raise NotImplementedError

    def start(self, run: Run, start: Start) -> Own:
        """The state of a solve that is about to make its first request."""
        raise NotImplementedError

    def stop(self, now: Own) -> Own:
        """The same state, with no part due."""
        raise NotImplementedError

    def outcome(self, now: Own) -> Outcome:
        raise NotImplementedError

    def open(self, run: Run, points: Array, values: Array) -> Own:
        """An idle state, for a run whose first points these are. Here it is all zeros."""
        return zeros(lambda: self.start(run, Start.cold(run, run.ledger.point)))

    def prepare(self, run: Run, now: Own, survey: Survey, solves: Array) -> tuple[Own, Needs]:
        """Decide on the next solve, before its start is chosen. So many `solves` have ended."""
        return now, Needs()

    def restart(self, run: Run, before: Own, start: Start) -> Own:
        """`start`, with what the solves `before` have learnt."""
        return self.start(run, start)

    def take_stock(self, run: Run, now: Own, survey: Survey, bill: Bill) -> tuple[Own, Verdict]:
        """No part is due, or none can be afforded. Say whether the solve has ended, and how."""
        return now, Verdict(ended=True, found=self.outcome(now).score(run))


def is_dense(model: Traits) -> bool:
    return _entries(model) <= DENSE_ENTRIES


def _entries(model: Traits) -> int:
    return (model.constraints.count + model.box.dimension) * model.box.dimension
