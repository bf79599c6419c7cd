"""What the paper's ADE and its classic DE share: all but the start and the mutation."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.ledger import Ledger
from jade.operators.random import Stream, distinct_others
from jade.operators.selection import Score, beats, best_of, score, take_trial, weighted_violation
from jade.solvers.base import Solver, State, Trials
from jade.solvers.checks import check_number
from jade.trees import choose, is_traced, namespace
from jade.xla import materialise


class Draws(NamedTuple):
    """The random numbers of one generation, apart from the weights of the mutation."""

    parents: Array  # (parents, N)
    forced: Array  # (K, N): the variable that crossover always takes
    crossover: Array  # (D, K, N)
    repair: Array  # (D, K, N)

    @staticmethod
    def of(stream: Stream, parents: int, shape: tuple[int, int, int]) -> "Draws":
        dimension, trials, members = shape
        forced = materialise(stream.fork(1).below(dimension, (trials * members,)))
        return Draws(
            distinct_others(stream.fork(0), parents, members),
            forced.reshape(trials, members),
            *stream.fork(2).uniform_pair(shape),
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

    def _score(self, values: Array, ledger: Ledger) -> Score:
        excess = ledger.constraints.excess(values)
        violation = weighted_violation(excess, self.constraint_weights, self.violation_exponent)
        return score(values[0], violation)

    def _select(self, box: Any, state: State, trials: Trials, values: Array) -> State:
        """The best of a member's trials replaces it, if it is better by the feasibility rule."""
        scores = self._score(values.reshape(len(values), -1), state.ledger)
        scores = jax.tree.map(lambda part: part.reshape(values.shape[1:]), scores)
        winner = best_of(scores)
        challengers = materialise(jax.tree.map(lambda part: take_trial(part, winner), scores))
        better = materialise(beats(challengers, state.memory) & state.running)
        champion = best_of(challengers)
        at = (slice(None), winner[champion], champion, None)
        return state._replace(
            members=jnp.where(better[None], take_trial(trials.points, winner), state.members),
            memory=choose(better, challengers, state.memory),
            ledger=state.ledger.enter(
                trials.points[at], values[at], scores.fun.size, state.running
            ),
        )
