"""The default solver: self-adapting differential evolution, with restarts and local solves."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.ledger import Ledger
from jade.models import Model
from jade.models.box import Box
from jade.operators import adaptation, crossover, mutation, repair, selection, start
from jade.operators.adaptation import Rates
from jade.operators.random import Stream
from jade.operators.selection import Score, beats, relaxed
from jade.solvers import local
from jade.solvers.base import Solver, State, Trials, scheduled
from jade.solvers.checks import check_flag, check_number, check_whole
from jade.solvers.elitist import Draws
from jade.solvers.paper import PaperADE
from jade.trees import choose
from jade.xla import materialise, over_rows

ENTRANTS = 6  # in the tournament for a member's guide
PATIENCE = 100  # generations without a win, after which a population is given up


class Memory(NamedTuple):
    scores: Score
    units: Array  # of each constraint
    archive: Array  # the point that each member last replaced, (D, N)
    rates: Rates
    level: Array  # ε
    patience: Array  # at 0, the next generation is a new population
    local: local.Account


@dataclass(frozen=True, kw_only=True)
class ADE(Solver):
    """The default solver. It needs no tuning, and may improve from release to release.

    Args:
        population_size: N. By default about five per variable, from 32 to 200.
        derivatives: whether to polish points by local solves, with JAX's derivatives or, where
            there are none, finite differences.
        scale_factor: F at the start, from where it adapts; or an optax schedule that sets it.
        crossover_rate: CR, in the same way.
        adaptation_rate: how far F and CR move each generation towards the values that won.
    """

    population_size: int | None = None
    derivatives: bool = True
    scale_factor: Any = 0.5
    crossover_rate: Any = 0.8
    adaptation_rate: Any = 0.04

    _static = ("population_size", "derivatives")

    @staticmethod
    def paper(**settings: Any) -> PaperADE:
        """Ao and Chi's solver with x_r1 as the base of equation 12, which gives their tables.

        Args:
            population_size: N; 50, or more where an orthogonal array needs it.
            generations: T, when there is no `max_evaluations`; 300.
            levels: Q of the orthogonal array; the most that fit, ⌊√N⌋ in the paper.
            parents: K of equation 12; D + 1.
            trials: trials per member; as many as parents.
            crossover_rate: CR₀ of equation 14, 0.8; or an optax schedule in place of it.
            decay: a of equation 14; 2.
            decay_power: b of equation 14; 3.
            violation_exponent: β of equation 16; 2.
            constraint_weights: c of equation 16, one number or one per constraint; 1.
        """
        return PaperADE(**settings)

    @staticmethod
    def printed(**settings: Any) -> PaperADE:
        """`paper`, with equation 12 to the letter: its base is the member itself."""
        return PaperADE(base="member", **settings)

    def _propose(self, box: Box, state: State, stream: Stream) -> Trials:
        x, memory = state.members, state.memory
        draws = Draws.of(stream, 2, (box.dimension, 1, x.shape[1]))
        rates = adaptation.draw_rates(stream.fork(3), self._centre(state), x.shape[1])
        guide = mutation.offsets(box, x, x, self._guides(stream.fork(4), memory)[None])
        first = mutation.offsets(box, x, x, draws.parents[:1])
        donors = self._donors(stream.fork(5), x, memory.archive)
        second = mutation.offsets(box, x, donors, draws.parents[1:])
        moves = mutation.guided(guide, first, second, rates.scale)
        moves = crossover.binomial(
            moves, rates.crossover[None, None], draws.crossover, draws.forced
        )
        anywhere = draws.repair.fractions + mutation.in_widths(box, box.lower[:, None] - x)[:, None]
        moves = materialise(jnp.where(memory.patience > 0, repair.halfway(box, x, moves), anywhere))
        lengths = jnp.sqrt(over_rows(lax.add, np.float32(0), moves[:, 0] ** 2))
        return Trials(repair.displace(box, x, moves), (rates, lengths))

    def _select(self, box: Box, state: State, trials: Trials, values: Array) -> State:
        memory, (drawn, lengths) = state.memory, trials.notes
        points, fresh = trials.points[:, 0], memory.patience <= 0
        scores = materialise(self._score(values, memory.units, state.ledger))
        new, old = relaxed(scores, memory.level), relaxed(memory.scores, memory.level)
        won, kept = beats(new, old), ~beats(old, new) | fresh  # ties move on, across a plateau
        scores = choose(kept, scores, memory.scores)
        speed = jnp.asarray(self.adaptation_rate, jnp.float32)
        rates = adaptation.learn_rates(memory.rates, drawn, won * lengths, speed)
        patience = jnp.where(won.any() | fresh, PATIENCE, memory.patience - 1)
        memory = memory._replace(
            scores=scores,
            archive=jnp.where(fresh, points, jnp.where(won[None], state.members, memory.archive)),
            rates=choose(fresh, self._first_rates(), rates),
            level=self._level(memory.level, scores, fresh, state.ledger),
            patience=jnp.where(self._converged(scores), 0, patience),
        )
        return state._replace(
            members=jnp.where(kept[None], points, state.members),
            memory=memory,
            ledger=state.ledger.enter(points, values, len(lengths), state.running),
        )

    def _refine(self, model: Model, state: State) -> State:
        return local.solve_if_due(model, state) if self.derivatives else state

    def _guides(self, stream: Stream, memory: Memory) -> Array:
        members = len(memory.scores.fun)
        entrants = materialise(stream.below(members, (ENTRANTS, members)))
        return materialise(selection.tournament(relaxed(memory.scores, memory.level), entrants))

    def _donors(self, stream: Stream, members: Array, archive: Array) -> Array:
        """Half the members stand aside for the point that they last replaced."""
        aside = materialise(stream.below(2, (1, members.shape[1])))
        return materialise(jnp.where(aside, archive, members))

    def _centre(self, state: State) -> Rates:
        settings = (self.scale_factor, self.crossover_rate)
        return Rates._make(
            scheduled(setting, state.generation) if callable(setting) else learnt
            for setting, learnt in zip(settings, state.memory.rates, strict=True)
        )

    def _first_rates(self) -> Rates:
        return Rates(scheduled(self.scale_factor, 0), scheduled(self.crossover_rate, 0))

    def _score(self, values: Array, units: Array, ledger: Ledger) -> Score:
        excess = ledger.constraints.excess(values) / units[:, None]
        return selection.score(values[0], selection.total_violation(excess))

    def _level(self, level: Array, scores: Score, fresh: Any, ledger: Ledger) -> Array:
        if not ledger.constraints.equality.size:  # inequalities alone are better held strictly
            return level
        first = adaptation.first_level(scores.violation)
        return jnp.where(fresh, first, adaptation.next_level(level, scores.violation))

    def _converged(self, scores: Score) -> Array:
        """Whether all members score alike, so that the population has nothing left to find."""
        both = jnp.stack(scores)
        tolerance = max(1e-10, 4 * float(np.finfo(both.dtype).eps))
        return jnp.all(abs(both - both[:, :1]) <= tolerance * abs(both))

    def _start(self, stream: Stream, dimension: int) -> Array:
        return start.uniform(stream, dimension, self._size(dimension)[1])

    def _remember(self, members: Array, values: Array, ledger: Ledger) -> Memory:
        units = adaptation.typical_size(values[1:])
        scores = self._score(values, units, ledger)
        level = self._level(jnp.zeros((), float), scores, True, ledger)
        patience = jnp.asarray(PATIENCE, jnp.int32)
        return Memory(scores, units, members, self._first_rates(), level, patience, local.account())

    def _size(self, dimension: int) -> tuple[int, int]:
        # Multiples of 8 fill the processor's vectors.
        return 1, self.population_size or min(max(8 * math.ceil(5 * dimension / 8), 32), 200)

    def _default_budget(self, dimension: int) -> int:
        return min(10_000 * dimension, max(1_000_000, 2_000 * dimension))

    def __post_init__(self) -> None:
        if self.population_size is not None:
            members = check_whole("population_size", self.population_size, 4)
            object.__setattr__(self, "population_size", members)
        check_flag("derivatives", self.derivatives)
        check_number("adaptation_rate", self.adaptation_rate, 0, 1)
        for name in ("scale_factor", "crossover_rate"):
            if not callable(getattr(self, name)):
                check_number(name, getattr(self, name), 0, 1)
