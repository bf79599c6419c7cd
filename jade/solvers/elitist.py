"""What the paper's ADE and its classic DE share: all but the start and the mutation."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.ledger import Ledger
from jade.models import Model
from jade.operators.random import Dice, Stream, distinct_others
from jade.operators.selection import Score, beats, best_of, score, take_trial, weighted_violation
from jade.solvers.base import Solver, State, Trials
from jade.solvers.checks import check_number
from jade.trees import choose, is_traced, namespace
from jade.xla import Rows, columns, materialise, materialise_apart


class Draws(NamedTuple):
    """The random numbers of one generation, apart from the weights of the mutation."""

    parents: Array  # (parents, N)
    forced: Array  # (K, N): the variable that crossover always takes
    crossover: Dice  # (D, K, N)
    repair: Dice  # (D, K, N)

    @staticmethod
    def of(stream: Stream, parents: int, shape: tuple[int, int, int]) -> "Draws":
        dimension, trials, members = shape
        forced = materialise(stream.fork(1).below(dimension, (trials * members,)))
        return Draws(
            distinct_others(stream.fork(0), parents, members),
            forced.reshape(trials, members),
            *stream.fork(2).dice(shape),
        )


@dataclass(frozen=True, kw_only=True)
class Elitist(Solver):
    """A solver in which a member gives way only to a trial of its own that beats it."""

    violation_exponent: Any = 2.0
    constraint_weights: Any = 1.0

    def __post_init__(self) -> None:
        check_number("violation_exponent", self.violation_exponent, 1e-3, 1e3)
        weights = namespace(self.constraint_weights).asarray(self.constraint_weights, float)
        if weights.ndim > 1 or not (
            is_traced(weights) or np.all((weights > 0) & (weights < np.inf))
        ):
            raise ValueError(
                "constraint_weights must be one positive number, or one per constraint"
            )
        object.__setattr__(self, "constraint_weights", weights)

    def _remember(self, members: Array, values: Array, ledger: Ledger) -> Score:
        if self.constraint_weights.shape not in ((), (ledger.constraints.count,)):
            raise ValueError(
                f"constraint_weights has {len(self.constraint_weights)} entries, but the problem "
                f"has {ledger.constraints.count} constraints"
            )
        return self._score(values, ledger)

    def _evaluate(self, model: Model, points: Array) -> Rows:
        return model.evaluate_rows(points)

    def _score(self, values: Rows, ledger: Ledger) -> Score:
        excess = ledger.constraints.excess(values)
        violation = weighted_violation(excess, self.constraint_weights, self.violation_exponent)
        return score(values[0], jnp.broadcast_to(violation, values[0].shape))

    def _select(self, box: Any, state: State, trials: Trials, values: Rows) -> State:
        """The best of a member's trials replaces it, if it is better by the feasibility rule."""
        shape = trials.points.shape[1:]
        scores = jax.tree.map(lambda part: part.reshape(shape), self._score(values, state.ledger))
        winner = best_of(scores)
        challengers = materialise(jax.tree.map(lambda part: take_trial(part, winner), scores))
        better = materialise(beats(challengers, state.memory) & state.running)
        member = best_of(challengers)
        champion = (winner[member] * shape[1] + member)[None]
        points = trials.points.reshape(len(trials.points), -1)
        entry = (points[:, champion], columns(values, champion), scores.fun.size, state.running)
        members = jnp.where(better[None], take_trial(trials.points, winner), state.members)
        return state._replace(
            members=materialise_apart(members),
            memory=materialise_apart(choose(better, challengers, state.memory)),
            ledger=state.ledger.enter(*entry),
        )
