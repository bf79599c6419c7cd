"""When the default solver does a local solve, from where, and with which parts.

Answers go to the ledger and never into the population, which so keeps searching other basins.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.parts import Memories, Part, Run, Schedule, Search, Traits
from jade.core.scores import Score, best_of, largest_violation, score
from jade.local.method import Survey
from jade.local.portfolio import jumps, origins
from jade.local.portfolio.account import Account, clearly_beats
from jade.local.portfolio.continuous import Descent, is_dense
from jade.local.tabu.discrete import Neighbours
from jade.support.trees import choose

# Discrete variables of a compiled model. A population settles fewer with more evaluations than a
# walk, but in a small part of the time.
FEWEST_FOR_WALKS = 5
FEWEST_FOR_JUMPS = 12  # continuous variables
OPENING_PER_VARIABLE, LONGEST_OPENING = 150, 2_000  # evaluations
LEAST_SHARE = 0.08


def schedule_for(model: Traits) -> Schedule:
    """The parts that suit a model. One that it would not use is not compiled."""
    descent, box = Descent.of(model), model.box
    walks = box.discrete.sum() >= (1 if model.on_host else FEWEST_FOR_WALKS) and is_dense(model)
    discrete = Neighbours(descent is not None) if walks else None
    leaps = descent is not None and int(np.sum(~box.discrete)) >= FEWEST_FOR_JUMPS
    return LocalSolves(descent, discrete, leaps) if descent or discrete else Schedule()


@dataclass(frozen=True)
class LocalSolves(Schedule):
    """A run that has not paid for a population begins with local solves alone.

    Later they have a turn after generations 1, 3, 6, 10, ...: often at first, and in all runs at
    once. They go on for as long as their success deserves, and they end the run too.
    """

    descent: Descent | None
    discrete: Neighbours | None
    leaps: bool

    @property
    def parts(self) -> tuple[Part[Any], ...]:
        parts = (
            part for method in (self.descent, self.discrete) if method for part in method.parts
        )
        return (*[jumps.Jump()] * self.leaps, *parts)

    def open(self, run: Run, points: Array, values: Array) -> Memories:
        memories: Memories = {"account": Account.empty()}
        if self.descent:
            memories |= self.descent.open(run, points, values)
        if self.discrete:
            memories["discrete"] = self.discrete.open(run, points, values)
        return memories | ({"jumps": jumps.Sweep.idle(run)} if self.leaps else {})

    def due(self, run: Run, memories: Memories) -> Array:
        turn, members = _turn(run), _members(memories)
        on_time = (turn > 0) & (turn * (turn + 1) // 2 == run.generation)
        wanted = memories["account"].deserves(run, LEAST_SHARE) | _closing(run, memories)
        opening, last = run.nfev < members, ~run.ledger.affords(2 * members)
        return run.ledger.affords(1) & ((on_time & wanted) | opening | last)

    def plan(self, run: Run, memories: Memories) -> Memories:
        idle = memories["account"].began == 0
        after, ended = self._take_stock(run, memories)
        memories = choose(idle, memories, after)
        longest = min(OPENING_PER_VARIABLE * run.box.dimension, LONGEST_OPENING)
        opening = (run.generation == 0) & (run.nfev < longest)
        last = ~run.ledger.affords(2 * _members(memories))
        begins = idle | (ended & (opening | last | memories["account"].deserves(run, 0)))
        return choose(begins & run.ledger.affords(1), self._begin(run, memories), memories)

    def confirmed(self, memories: Memories) -> Array:
        return memories["account"].least_confirmed

    def _begin(self, run: Run, memories: Memories) -> Memories:
        """Every other solve, and the last few, begin at the best point if that is new."""
        account, descent, no = memories["account"], self.descent, jnp.array(False)
        begun, checks = descent.choose(run, memories) if descent else (memories, no)
        turn = (account.solves % 2 == 0) | _closing(run, memories)
        jumped = memories["jumps"].ready if self.leaps else no
        from_best = (checks | (account.unpolished(run) & turn)) & ~jumped
        origin = origins.elsewhere(run, memories[Search.name].members, account.solves)
        if run.box.discrete.any() and not self.discrete:
            origin = origins.mostly_next_door(run, origin, account.solves)
        origin = jnp.where(from_best, run.ledger.point, origin)
        begun = begun | {"account": account.opened(run, from_best, jumped)}
        if self.leaps:
            origin, begun["jumps"] = memories["jumps"].spend(run, origin, account.solves)
        if self.discrete:
            survey = descent.survey(begun) if descent else Survey.blank(run)
            begun["discrete"] = self.discrete.restart(run, begun["discrete"], origin, survey)
        if not descent:
            return begun
        begun = descent.start(run, begun, origin)

        # Two things may have to be found out first. The solve then begins at the next plan.
        if self.leaps:
            turn = (account.jumped | (account.solves % 3 == 0)) & ~jumped & ~from_best
            sweep, cost = memories["jumps"].begun(run.box), jumps.TRIES * run.box.dimension
            sweeping = memories | {
                "jumps": sweep,
                "account": account._replace(spent=account.spent + cost),
            }
            fit = (
                (run.generation > 0)
                & (run.ledger.best.violation == 0)
                & run.ledger.affords(4 * cost)
            )
            begun = choose(turn & fit, sweeping, begun)
        listening = memories | {"noise": memories["noise"]._replace(wanted=jnp.array(True))}
        return choose(descent.listens(run, begun), listening, begun) if descent.doubtful else begun

    def _take_stock(self, run: Run, memories: Memories) -> tuple[Memories, Array]:
        """Note where a solve has ended. A discrete search may go on, and want another."""
        memories, ended, weight = dict(memories), jnp.array(True), jnp.array(1)
        if self.descent:
            outcome, weight = self.descent.outcome(memories), self.descent.weight(memories)
            excess = run.constraints.excess(outcome.values)
            found = score(outcome.values[0], largest_violation(excess))
            memories["account"] = memories["account"].confirming(found, outcome.optimal)
        if self.leaps:
            at_the_best = ~clearly_beats(run.ledger.best, found)
            memories["jumps"] = memories["jumps"].priced(outcome.multipliers, at_the_best)
        if self.discrete and self.descent:
            memories["discrete"], wanted = self.discrete.resume(run, memories["discrete"], outcome)
            solving = self.descent.again(run, memories, memories["discrete"].candidate)
            memories = choose(wanted, solving, memories)
        if self.discrete:
            ended, found = (
                ~self.discrete.goes_on(run, memories["discrete"]),
                memories["discrete"].record,
            )
        account, scores = memories["account"], memories[Search.name].scores
        leader = Score._make(part[best_of(scores)] for part in scores)
        if self.descent:
            cost, paid = run.nfev - account.began, account.paid(run)
            memories = choose(ended, self.descent.settled(run, memories, cost, paid), memories)
        settled = account.settled(run, found, leader, weight)
        return memories | {"account": choose(ended, settled, account)}, ended


def _members(memories: Memories) -> int:
    return memories[Search.name].members.shape[1]


def _turn(run: Run) -> Array:
    return jnp.round(jnp.sqrt(2.0 * run.generation.astype(float)) - 0.5).astype(int)


def _closing(run: Run, memories: Memories) -> Array:
    """Whether the budget is nearly used, and the best point has had no local solve."""
    near = ~run.ledger.affords((2 * _turn(run) + 4) * _members(memories))
    return near & memories["account"].unpolished(run)
