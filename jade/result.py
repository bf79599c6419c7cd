"""What a solve returns."""

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax import Array

from jade.reports import evidence as known
from jade.reports import text
from jade.reports.legend import Legend
from jade.support.trees import Node, is_traced, namespace


class Status(enum.IntEnum):
    """Why a run ended. `result.status` holds these as integers."""

    FINISHED = 0
    TARGET_REACHED = 1
    INFEASIBLE = 2
    NO_FINITE_VALUE = 3
    BAD_BOUNDS = 4
    UNFINISHED = 5

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.FINISHED: "The search has ended, on its evidence or because its budget is used.",
    Status.TARGET_REACHED: "The target is reached. To search further, lower it or leave it out.",
    Status.INFEASIBLE: (
        "No feasible point was found; x is the least violating, in the constraints' own units. "
        "Check their signs (g <= 0) and the bounds. Unless they conflict, raise max_evaluations."
    ),
    Status.NO_FINITE_VALUE: (
        "No finite answer: every point gave NaN, or the objective at the best one is infinite. "
        "Check the functions at x, and the bounds."
    ),
    Status.BAD_BOUNDS: "A traced bound is not finite, or above its upper bound. Check the bounds.",
    Status.UNFINISHED: (
        "Stopped before the budget was used; x is the best so far. Allow more time, or resume "
        "from a checkpoint."
    ),
}


class History(NamedTuple):
    """The best point so far, at 128 moments of a run. After a run ends its last row repeats."""

    nfev: Array
    fun: Array
    violation: Array


class Evidence(NamedTuple):
    """Where a run's searches have ended: its local solves or, if it has none, its populations."""

    hits: Array  # how many ended at the best point
    misses: Array  # how many ended at a worse one
    sufficient: Array  # whether the run stopped early on this evidence
    exhausted: Array  # whether every point of the space has been evaluated

    @staticmethod
    def none(like: Array) -> "Evidence":
        """That of a run that keeps none, with counts of the type of `like`."""
        zero = namespace(like).zeros_like(like)
        return Evidence(hits=zero, misses=zero, sufficient=zero > 0, exhausted=zero > 0)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Node, static=("has_runs", "legend")):
    """The outcome of `minimize`, a pytree. With `runs`, every field has a leading axis.

    Attributes:
        x: the best point ever evaluated, in the structure of the space.
        fun: the objective at `x`.
        feasible: whether every constraint holds at `x`.
        violation: the largest amount by which a constraint passes its limit; 0 when feasible.
        inequality: what the inequality function returns at `x`.
        equality: what the equality function returns at `x`.
        nfev: points evaluated, with derivatives at the price of finite differences.
        status: a `Status`, as an integer; `message` explains it.
        history: the best `fun` and `violation` against `nfev`.
        converged: whether a local solve has confirmed that no small move improves on `x`.
        failed: how many of the evaluations gave NaN.
        evidence: how many searches ended at `x` and elsewhere, and whether that ended the run.
    """

    x: Any
    fun: Array
    feasible: Array
    violation: Array
    inequality: Any
    equality: Any
    nfev: Array
    status: Array
    history: History
    has_runs: bool = False
    converged: Array | None = None
    failed: Array | None = None
    options: Array | None = None  # the positions of the named options in `x`
    legend: Legend | None = None
    evidence: Evidence | None = None

    @property
    def best(self) -> "Result":
        """The best run, by the feasibility rule."""
        if not self.has_runs or np.ndim(self.fun) == 0:
            return self
        xp = namespace(self)
        axis = (
            np.ndim(self.fun) - 1
        )  # The runs are on the last axis, after any of the user's vmaps.
        index = xp.lexsort((xp.asarray(self.fun), xp.asarray(self.violation)), axis=axis)[..., :1]

        def take(leaf: Array) -> Array:
            at = index.reshape(index.shape + (1,) * (leaf.ndim - index.ndim))
            taken = xp.take_along_axis(xp.asarray(leaf), at, axis).squeeze(axis)
            return (
                taken if is_traced(taken) or not isinstance(leaf, Array) else jax.device_put(taken)
            )

        best = jax.tree.map(take, self)._replace(has_runs=False)
        if axis == 0 and not is_traced(self):
            _CHOSEN_FROM[best] = self
        return best

    @property
    def message(self) -> Any:
        """What is known of the answer, and what to try next; a list of those for several runs."""
        whole = jax.device_get(self)
        rivals = whole if self.has_runs else jax.device_get(_CHOSEN_FROM.get(self))
        messages = np.empty(np.shape(whole.fun), object)
        for index in np.ndindex(messages.shape):
            run = text.at(whole, index)
            status = Status(whole.status[index])
            others = rivals and text.at(rivals, index[:-1])
            if status == Status.FINISHED:
                sentences = known.of_a_finished_run(run) + known.of_the_searches(run)
            else:
                sentences = [status.message, *known.of_precision(run)]
            if status == Status.INFEASIBLE:
                sentences.append("jade.relaxations finds which conflict, and by how much.")
            sentences += known.of_other_runs(run, others) + known.of_failures(run)
            messages[index] = " ".join(sentences)
        return messages.tolist()

    def table(self) -> list[dict[str, Any]]:
        """A row for each run: the variables by name, `fun`, `feasible`, and the constraints.

        Integers are integers, and an option that has a name is that name. `pandas.DataFrame` and
        `csv.DictWriter` take the rows as they are.
        """
        whole = jax.device_get(self)
        return [text.row(text.at(whole, index)) for index in np.ndindex(np.shape(whole.fun))]

    def plot(self, ax: Any = None) -> Any:
        """Draw the best value so far against evaluations, and return matplotlib's axes.

        Several runs are drawn as their median and a band. If none is feasible, the value is the
        violation. A batch of cases is drawn as the objective of each, against its index.

        Args:
            ax: the axes to draw on. By default those of a new figure.
        """
        from jade.reports import canvas, charts, convergence

        whole = jax.device_get(self)
        if np.ndim(whole.fun) <= self.has_runs:
            return canvas.on_axes(convergence.panels("", whole)[0], ax)
        best = whole.best
        return canvas.on_axes(charts.chart_of_a_batch(best.fun, best.feasible), ax)

    def __repr__(self) -> str:
        concrete = all(hasattr(leaf, "dtype") for leaf in jax.tree.leaves(self))
        if not concrete or is_traced(self) or isinstance(self.fun, jax.ShapeDtypeStruct):
            return f"Result(x={self.x!r}, fun={self.fun!r}, ...)"
        return text.describe(self)


# So that `result.best.message` can say how many runs agree.
_CHOSEN_FROM: WeakKeyDictionary[Result, Result] = WeakKeyDictionary()
