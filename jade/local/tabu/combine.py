"""The inner search: which single moves to make together, if their effects add up.

It costs no evaluations. Over the sets S that have at most one move of each variable, it seeks

    the least  cost(S) = Σ_{p∈S} cₚ + Σ_{soft i} σᵢ vᵢ(S),   with vᵢ(S) = 0 for each hard i,

where vᵢ(S) is the distance of gᵢ + Σ_{p∈S} aₚᵢ from [lowerᵢ, upperᵢ].

This is a short tabu search too. A step adds, replaces or drops the move of one variable, so as to
minimise cost(S) + Σ_{hard i} wᵢ vᵢ(S). The weight wᵢ grows while its constraint is violated, as in
the breakout method (Morris, 1993), and shrinks otherwise. So the search crosses to the infeasible
side and back, and finds swaps that keep a sum.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.core.box import clamp
from jade.core.scores import Score, beats, best_of
from jade.local.tabu.tabu_list import TabuList, end_of_tenure
from jade.support.streams import Stream
from jade.support.trees import choose
from jade.support.xla import gather

# The length of a search. Without constraints the moves are independent, and few steps serve.
BASE_STEPS = 10
STEPS_PER_VARIABLE = 3
MOST_STEPS = 100
MOST_UNCONSTRAINED_STEPS = 8

TENURES = 4  # how many lengths a tenure may have
TABU_PENALTY = 1e6  # it is finite, so that there is a step to take when all are tabu
TIE_BREAK = 0.004  # the largest random term in the choice of a step, in typical effects

# What a step multiplies the weight of a constraint by.
WHEN_VIOLATED = 1.3
WHEN_OTHERS_ARE_VIOLATED = 0.97
WHEN_FEASIBLE = 0.7

# A violation of up to 100 ε^0.75 is taken for the rounding of the effects.
ROUNDING_FACTOR = 100
ROUNDING_POWER = 0.75

# Labels of random streams.
_TIE_BREAKS = 0
_TENURES = 1

# The columns of a set's sums.
_COST = 0
_COUNT = 1
_EFFECTS = slice(2, None)


class Moves(NamedTuple):
    """P moves of one variable each. The values are scaled, so that a typical effect is 1."""

    owner: np.ndarray  # (P,): which variable each moves
    allowed: Array  # (P,): whether it may be added or dropped
    costs: Array  # (P,): c, its change of the objective
    effects: Array  # (P, m): a, its changes of the constraints
    hashes: Array  # (P,): its change of the assignment's hash


class Requirements(NamedTuple):
    """What a set of moves should meet."""

    values: Array  # (m,): g, the constraints if no move is made
    lower: Array  # (m,)
    upper: Array  # (m,)
    penalties: Array  # (m,): σ, the cost of a unit of violation; infinite for a hard constraint
    most_moves: Array


class _MoveSet(NamedTuple):
    made: Array  # (P,): the move that each slot's variable has made, or P for none
    sums: Array  # (2 + m,): of the costs, the count and the effects of those moves
    hash: Array  # of the assignment that they lead to


class _Flips(NamedTuple):
    """The P sets that are one step away. Step p makes move p, or drops it if it is made."""

    drops: Array  # (P,): whether it drops its move
    sums: Array  # (P, 2 + m): as in `_MoveSet`
    hashes: Array  # (P,)
    possible: Array  # (P,): whether the move is allowed, and the set is not too large
    violations: Array  # (P, m): v
    score: Score  # (P,): the sum of v over the hard constraints, and the cost
    weighted: Array  # (P,): the sum of w v over the hard constraints


class _InnerState(NamedTuple):
    current: _MoveSet
    weights: Array  # (m,): w
    tabu_until: Array  # (P,): the first step at which each slot's variable may change again
    best: Array  # (P,): `made`, of the best set so far that has not been tried
    best_score: Score


class _StepDraws(NamedTuple):
    """The number of a step, and its random numbers."""

    step: Array
    tie_breaks: Array  # (P,): in (0, 1)
    extra_tenure: Array


class _MoveTable(NamedTuple):
    """The problem as the steps read it. Row P is all zeros, and stands for no move."""

    moves: Moves
    wanted: Requirements
    terms: Array  # (P + 1, 2 + m): what each move adds to a set's sums
    hashes: Array  # (P + 1,)
    soft_and_hard: Array  # (2, m): σ of the soft constraints, and 1 for the hard ones

    @staticmethod
    def of(moves: Moves, wanted: Requirements) -> "_MoveTable":
        terms = jnp.column_stack([moves.costs, jnp.ones_like(moves.costs), moves.effects])
        hard = jnp.isinf(wanted.penalties)
        soft = jnp.where(hard, 0, wanted.penalties)
        return _MoveTable(
            moves=moves,
            wanted=wanted,
            terms=jnp.pad(terms, ((0, 1), (0, 0))),
            hashes=jnp.pad(moves.hashes, (0, 1)),
            soft_and_hard=jnp.stack([soft, hard.astype(moves.costs.dtype)]),
        )

    def set_of(self, taken: Array, base_hash: Array) -> _MoveSet:
        owner = jnp.asarray(self.moves.owner)
        same_variable = owner[:, None] == owner[None]
        made = jnp.where(same_variable & taken[None], jnp.arange(len(taken))[None], len(taken))
        return _MoveSet(
            made=made.min(axis=1),
            sums=jnp.where(taken[:, None], self.terms[:-1], 0).sum(axis=0),
            hash=base_hash + jnp.where(taken, self.moves.hashes, 0).sum(dtype=jnp.uint32),
        )

    def flips(self, current: _MoveSet, weights: Array) -> _Flips:
        drops = current.made == jnp.arange(len(current.made))
        change = jnp.where(drops[:, None], 0, self.terms[:-1]) - gather(self.terms, current.made)
        sums = current.sums[None] + change
        hashes = current.hash + jnp.where(drops, 0, self.moves.hashes)
        violations = _violations(self.wanted, sums[:, _EFFECTS])
        factors = jnp.concatenate([self.soft_and_hard, self.soft_and_hard[1:] * weights[None]])
        soft, hard, weighted = jnp.matmul(factors, violations.T, precision="highest")
        return _Flips(
            drops=drops,
            sums=sums,
            hashes=hashes - gather(self.hashes, current.made),
            possible=self.moves.allowed & (sums[:, _COUNT] <= self.wanted.most_moves),
            violations=violations,
            score=Score(violation=hard, fun=sums[:, _COST] + soft),
            weighted=weighted,
        )

    def siblings(self, move: Array) -> Array:
        """Which slots have the same variable as this one, (P,)."""
        owner = jnp.asarray(self.moves.owner)
        return owner == owner[move]

    def made_after(self, current: _MoveSet, flips: _Flips, move: Array) -> Array:
        no_move = len(current.made)
        made = jnp.where(flips.drops[move], no_move, move)
        return jnp.where(self.siblings(move), made, current.made)


def search(
    moves: Moves,
    wanted: Requirements,
    taken: Array,
    base_hash: Array,
    tabu: TabuList,
    stream: Stream,
) -> Array:
    """From the moves `taken` (P,), find the best set whose assignment has not been tried.

    `base_hash` is that of the assignment before any move. If no set is new, `taken` comes back.
    """
    table = _MoveTable.of(moves, wanted)

    def step(now: _InnerState, draws: _StepDraws) -> tuple[_InnerState, None]:
        flips = table.flips(now.current, now.weights)
        best, best_score = _best_untried(table, now, flips, tabu)
        move = _steepest(flips, now.tabu_until > draws.step, draws.tie_breaks)
        made = table.made_after(now.current, flips, move)
        free_again = end_of_tenure(draws.step, draws.extra_tenure)
        return _InnerState(
            current=_MoveSet(made=made, sums=flips.sums[move], hash=flips.hashes[move]),
            weights=_reweighted(now.weights, flips, move),
            tabu_until=jnp.where(table.siblings(move), free_again, now.tabu_until),
            best=best,
            best_score=best_score,
        ), None

    start = table.set_of(taken, base_hash)
    worst = jnp.asarray(jnp.inf, moves.costs.dtype)
    first = _InnerState(
        current=start,
        weights=jnp.ones_like(wanted.values),
        tabu_until=jnp.zeros(len(taken), jnp.int32),
        best=start.made,
        best_score=Score(worst, worst),
    )
    last, _ = lax.scan(step, first, _draws(moves, stream))
    return last.best == jnp.arange(len(taken))


def _violations(wanted: Requirements, effects: Array) -> Array:
    """v, for each of some sums of effects (P, m)."""
    values = wanted.values[None] + effects
    distances = abs(values - clamp(values, wanted.lower[None], wanted.upper[None]))
    rounding = ROUNDING_FACTOR * np.finfo(effects.dtype).eps ** ROUNDING_POWER
    return jnp.where(distances > rounding, distances, 0)


def _best_untried(
    table: _MoveTable, now: _InnerState, flips: _Flips, tabu: TabuList
) -> tuple[Array, Score]:
    """The best new set so far. Every flip competes, even one that is tabu as a step."""
    is_new = flips.possible & ~tabu.has_tried(flips.hashes)
    scores = flips.score._replace(violation=jnp.where(is_new, flips.score.violation, jnp.inf))
    move = best_of(scores)
    score = Score._make(part[move] for part in scores)
    better = beats(score, now.best_score) & jnp.isfinite(score.violation)
    found = table.made_after(now.current, flips, move)
    return choose(better, (found, score), (now.best, now.best_score))


def _steepest(flips: _Flips, is_tabu: Array, tie_breaks: Array) -> Array:
    """The flip with the least penalised cost, of those that are not tabu."""
    penalised = flips.score.fun + flips.weighted + TIE_BREAK * tie_breaks
    penalised += jnp.where(is_tabu, TABU_PENALTY, 0)
    return jnp.argmin(jnp.where(flips.possible, penalised, jnp.inf))


def _reweighted(weights: Array, flips: _Flips, move: Array) -> Array:
    growth = jnp.where(flips.violations[move] > 0, WHEN_VIOLATED, WHEN_OTHERS_ARE_VIOLATED)
    growth = jnp.where(flips.score.violation[move] > 0, growth, WHEN_FEASIBLE)
    return weights * growth.astype(weights.dtype)


def _draws(moves: Moves, stream: Stream) -> _StepDraws:
    """Those of all the steps, along a first axis."""
    variables = int(moves.owner.max()) + 1
    slots, constraints = moves.effects.shape
    if constraints:
        steps = min(BASE_STEPS + STEPS_PER_VARIABLE * variables, MOST_STEPS)
    else:
        steps = min(variables, MOST_UNCONSTRAINED_STEPS)
    return _StepDraws(
        step=jnp.arange(steps, dtype=jnp.int32),
        tie_breaks=stream.fork(_TIE_BREAKS).uniform((steps, slots)).astype(moves.costs.dtype),
        extra_tenure=stream.fork(_TENURES).below(min(variables, TENURES), (steps,)),
    )
