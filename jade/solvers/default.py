"""The default solver: self-adapting differential evolution, with restarts and local solves."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jade.core.parts import Agenda, Run, Schedule, Traits
from jade.core.scores import Score, beats, best_of
from jade.local.portfolio.methods import first_points_for, schedule_for
from jade.local.portfolio.stopping import keeps_coming_back
from jade.local.portfolio.tally import Tally
from jade.operators import adaptation, crossover, decades, epsilon, mutation, repair, selection
from jade.operators.adaptation import Rates, Setting, scheduled
from jade.operators.draws import Draws, distinct_others
from jade.operators.epsilon import Floor
from jade.operators.population import Population
from jade.operators.selection import relaxed
from jade.result import Evidence
from jade.solvers.paper import PaperADE
from jade.solvers.solver import Solver
from jade.support.checks import check_flag, check_number, check_whole
from jade.support.streams import Stream
from jade.support.trees import choose

ENTRANTS = 6  # in the tournament for a member's guide
PATIENCE = 100  # generations without a win, after which a population is given up
FEW_WINS = 1 / 8  # of the members. So few count as none if a patient population is waiting
HOPELESS = 1e-4  # the spread of a population that is given up, over its gap to the best point
PATIENT_ADAPTATION = 4  # times `adaptation_rate`, since a falling ε keeps changing the problem


class Memory(NamedTuple):
    units: Array  # of each constraint
    archive: Array  # the point that each member last replaced, (D, N)
    rates: Rates
    level: Array  # ε; negative once it is not needed
    floor: Floor | None  # under ε; `None` if there are no constraints
    patience: Array  # at 0, the next generation is a new population


@dataclass(frozen=True, kw_only=True)
class ADE(Solver[Memory]):
    """The default solver. It needs no tuning, and may improve from release to release.

    Args:
        population_size: N. By default about five per variable, from 32 to 200.
        derivatives: whether to polish points by local solves, with JAX's derivatives or, where
            there are none, finite differences.
        scale_factor: F at the start, from where it adapts; or an optax schedule that sets it.
        crossover_rate: CR, in the same way.
        adaptation_rate: how far F and CR move each generation towards the values that won.
        stop_early: whether a run with no `target` ends once its searches agree on the best point.
            With `False` it spends its whole budget, as competitions ask.
    """

    population_size: int | None = None  # type: ignore[assignment]
    derivatives: bool = True
    scale_factor: Setting = 0.5
    crossover_rate: Setting = 0.8
    adaptation_rate: ArrayLike = 0.04
    stop_early: bool = True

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

    def schedule(self, model: Traits) -> Schedule:
        local_solves = schedule_for(model, self.stop_early) if self.derivatives else None
        return local_solves or (Restarts() if self.stop_early else Schedule())

    def opening(self, dimension: int, workers: int) -> int | None:
        """Enough for the first local solve, in whole rounds of the workers."""
        if not self.derivatives or self.population_size is not None:
            return None
        return workers * math.ceil(first_points_for(dimension) / workers)

    def prepare(self, run: Run, first: Population[None]) -> Population[Memory]:
        assert first.values is not None
        units = adaptation.typical_size(first.values[1:])
        scores = self._score(run, first, units)
        memory = Memory(
            units=units,
            archive=first.members,
            rates=self._first_rates(),
            level=jnp.zeros(()),
            floor=Floor.none() if run.constraints.count else None,
            patience=jnp.int32(PATIENCE),
        )
        if run.constraints.count:
            level = epsilon.first_level(scores.violation)
            is_strict = _needs_no_level(run, first.values, level)
            memory = memory._replace(level=jnp.where(is_strict, -1, level))
        return Population(first.members, scores, memory)

    def propose(
        self, run: Run, population: Population[Memory], key: Array
    ) -> tuple[Array, tuple[Rates, Array]]:
        box = run.box
        stream = Stream.of(key)
        scores = population.scores
        memory = population.memory
        # Every other generation takes variables that span decades by their logarithms.
        even = decades.View(box, run.generation % 2 == 0)
        x = even.of(population.members)
        archive = even.of(memory.archive)
        dimension, members = x.shape
        draws = Draws.of(stream, (dimension, 1, members))
        parents = distinct_others(stream, 2, members)
        rates = adaptation.draw_rates(stream.fork(3), self._centre(run, memory), members)
        guides = selection.tournament(stream.fork(4), relaxed(scores, memory.level), ENTRANTS)
        guide = mutation.offsets(box, x, x, guides[None])
        first = mutation.offsets(box, x, x, parents[:1])
        second = mutation.offsets(box, x, self._donors(stream.fork(5), x, archive), parents[1:])
        moves = mutation.guided(guide, first, second, rates.scale)
        moves = crossover.binomial(
            moves, rates.crossover[None, None], draws.crossover, draws.forced
        )
        moves = repair.halfway(box, x, moves)
        fresh = (memory.patience <= 0) | ((run.generation == 0) & jnp.isinf(scores.violation))
        moves = mutation.anywhere_if(fresh[None, None], box, x, moves, draws.repair)
        trials = even.back(repair.displace(box, x, moves)[:, 0], x, population.members)
        return trials, (rates, mutation.lengths(moves[:, 0]))

    def select(
        self, run: Run, population: Population[Memory], trials: Population[Any], key: Array
    ) -> Population[Memory]:
        memory = population.memory
        (drawn, lengths) = trials.memory
        scores = self._score(run, trials, memory.units)
        fresh = memory.patience <= 0
        new = relaxed(scores, memory.level)
        old = relaxed(population.scores, memory.level)
        won = beats(new, old)
        kept = ~beats(old, new) | fresh  # ties move on, across a plateau
        scores = choose(kept, scores, population.scores)
        gains = jnp.where(won, lengths, 0)
        rates = adaptation.learn_rates(memory.rates, drawn, gains, self._speed(memory))
        patience = jnp.where(_progresses(run, memory, won) | fresh, PATIENCE, memory.patience - 1)
        replaced = jnp.where(won[None], population.members, memory.archive)
        memory = memory._replace(
            archive=jnp.where(fresh, trials.members, replaced),
            rates=choose(fresh, self._first_rates(), rates),
            patience=jnp.where(_alike(scores) | _is_hopeless(run, scores), 0, patience),
        )
        memory = self._with_next_level(run, memory, trials.replace(scores=scores), fresh)
        return Population(jnp.where(kept[None], trials.members, population.members), scores, memory)

    def shape(self, dimension: int) -> tuple[int, int]:
        # Multiples of 8 fill the processor's vectors.
        return 1, self.population_size or min(max(8 * math.ceil(5 * dimension / 8), 32), 200)

    def _donors(self, stream: Stream, members: Array, archive: Array) -> Array:
        return mutation.donors(stream, members, archive)

    def _centre(self, run: Run, memory: Memory) -> Rates:
        settings = (self.scale_factor, self.crossover_rate)
        return Rates._make(
            scheduled(setting, run.generation) if callable(setting) else learnt
            for setting, learnt in zip(settings, memory.rates, strict=True)
        )

    def _first_rates(self) -> Rates:
        return Rates(scheduled(self.scale_factor, 0), scheduled(self.crossover_rate, 0))

    def _score(self, run: Run, evaluated: Population[Any], units: Array) -> Score:
        assert evaluated.values is not None
        return selection.total_score(run.constraints, evaluated.values, units)

    def _speed(self, memory: Memory) -> Array:
        speed = jnp.asarray(self.adaptation_rate, jnp.float32)
        if memory.floor is None:
            return speed
        return jnp.where(memory.floor.is_patient, jnp.minimum(PATIENT_ADAPTATION * speed, 1), speed)

    def _with_next_level(
        self, run: Run, memory: Memory, now: Population[Any], fresh: Array
    ) -> Memory:
        """`now` has the scores of the members, and the values of the last trials."""
        assert now.values is not None
        if memory.floor is None:
            return memory
        violation = now.scores.violation
        members = len(violation)
        first = epsilon.first_level(violation)
        is_patient = memory.floor.next_is_patient(run, members)
        floor = choose(is_patient, Floor.under(run, first, members), Floor.none())
        floor = choose(fresh, floor, memory.floor)
        least = floor.at(run)
        level = jnp.where(fresh, first, epsilon.next_level(memory.level, violation, least))
        is_strict = _needs_no_level(run, now.values, memory.level) & (least == 0)
        return memory._replace(level=jnp.where(is_strict, -1, level), floor=floor)

    def __post_init__(self) -> None:
        if self.population_size is not None:
            members = check_whole("population_size", self.population_size, 4)
            object.__setattr__(self, "population_size", members)
        check_flag("derivatives", self.derivatives)
        check_flag("stop_early", self.stop_early)
        check_number("adaptation_rate", self.adaptation_rate, 0, 1)
        for name in ("scale_factor", "crossover_rate"):
            if not callable(getattr(self, name)):
                check_number(name, getattr(self, name), 0, 1)


@dataclass(frozen=True)
class Restarts(Schedule):
    """With no local solves, the evidence is where each population has ended."""

    def open(self, run: Run, points: Array, values: Array) -> Agenda[Tally, None]:
        return Agenda(Tally.empty(values[0]), None)

    def plan(
        self, run: Run, population: Population[Memory], agenda: Agenda[Tally, None]
    ) -> tuple[Population[Memory], Agenda[Tally, None]]:
        tally = agenda.record.brought_up_to_date(run)
        ended = population.memory.patience <= 0
        leader = Score._make(part[best_of(population.scores)] for part in population.scores)
        tally = choose(ended, tally.counting(leader, optimal=ended, independent=ended), tally)
        return population, Agenda(tally._replace(sufficient=keeps_coming_back(run, tally)), None)

    def is_satisfied(self, agenda: Agenda[Tally, None]) -> Array:
        return agenda.record.sufficient

    def evidence(self, agenda: Agenda[Tally, None]) -> Evidence:
        return agenda.record.evidence


def _needs_no_level(run: Run, values: Array, level: Array) -> Array | bool:
    """Inequalities are better held strictly, unless they show no inside: a hidden equality."""
    if run.constraints.equality.size:
        return False
    rows = jnp.column_stack([values[1:], run.ledger.values[1:]])
    inside = ((rows < 0) | (rows == 0).all(axis=1, keepdims=True)).all(axis=0).any()
    return inside | (level < 0)


def _progresses(run: Run, memory: Memory, won: Array) -> Array:
    """Whether a generation in which these members `won` renews its population's patience."""
    if memory.floor is None:
        return won.any()
    members = len(won)
    too_few = jnp.where(memory.floor.next_is_patient(run, members), int(FEW_WINS * members), 0)
    return won.sum() > too_few


def _is_hopeless(run: Run, scores: Score) -> Array:
    """Whether the members have gathered at an objective that is far behind the best point's."""
    fun = scores.fun
    return jnp.all(abs(fun - fun[0]) < HOPELESS * run.ledger.behind(fun[0]))


def _alike(scores: Score) -> Array:
    """Whether all members score alike, so that the population has nothing left to find."""
    both = jnp.stack(scores)
    tolerance = max(1e-10, 4 * float(np.finfo(both.dtype).eps))
    return jnp.all(abs(both - both[:, :1]) <= tolerance * abs(both))
