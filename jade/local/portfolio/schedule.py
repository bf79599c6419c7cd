"""When the default solver does a local solve, and from where.

A run that has an `x0`, or has not paid for a population, begins with local solves alone. The first
begins at `x0`. Later they have a turn after generations 1, 3, 6, 10, ...: often at first, and in
all runs at once. They go on for as long as their account deserves, and they have the last
evaluations of a run too. While all end at one point, the next starts are challengers of it, and
have their turns in any case. Between two solves, the run may stop on the evidence (`stopping.py`).

Answers go to the ledger and never into the population, which so keeps searching other basins.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.parts import Agenda, Part, Run, Schedule, nested
from jade.core.scores import Score, best_of
from jade.local import noise, twins
from jade.local.method import Method, Needs, Start, Survey
from jade.local.portfolio import jumps, origins, stopping, turns
from jade.local.portfolio.account import Account, Attempt, clearly_beats
from jade.local.portfolio.challengers import Challengers
from jade.local.portfolio.tally import Tally, noise_in_the_objective
from jade.operators.population import Population
from jade.result import Evidence
from jade.support.trees import choose

LEAST_SHARE = 0.08  # of the evaluations, which local solves get however little they have earned
SOLVES_PER_SWEEP = 3  # of jumps, unless the last jumps paid


class Findings(NamedTuple):
    account: Account
    kinds: Array  # of the constraints; see `twins.py`
    tally: Tally
    challengers: Challengers | None


class LocalWork(NamedTuple):
    attempt: Attempt
    sweep: jumps.Sweep | None
    noise: noise.Noise | None
    solve: Any  # the state of the method


Plans = Agenda[Findings, LocalWork]


@dataclass(frozen=True)
class LocalSolves(Schedule):
    method: Method[Any]
    rule: stopping.StoppingRule | None = None  # without one, a run spends its budget
    steps_integers: bool = False  # whether origins must vary the discrete variables for the method
    sweeps: bool = False  # whether some origins come from a sweep of jumps
    measures_noise: bool = False
    challenges: bool = False  # whether the first origins are challengers
    given: int = 0  # how many of the first members, at the end, are the points of `x0`

    @property
    def parts(self) -> tuple[Part[LocalWork], ...]:
        return (
            *nested(
                [jumps.Jump()] * self.sweeps,
                get=lambda work: work.sweep,
                put=lambda work, own: work._replace(sweep=own),
            ),
            *nested(
                [noise.Measure()] * self.measures_noise,
                get=lambda work: work.noise,
                put=lambda work, own: work._replace(noise=own),
            ),
            *nested(
                self.method.parts,
                get=lambda work: work.solve,
                put=lambda work, own: work._replace(solve=own),
            ),
        )

    def with_x0(self, count: int) -> Schedule:
        return replace(self, given=count)

    def open(self, run: Run, points: Array, values: Array) -> Plans:
        work = LocalWork(
            attempt=Attempt.none(),
            sweep=jumps.Sweep.idle(run) if self.sweeps else None,
            noise=noise.Noise.unknown(run) if self.measures_noise else None,
            solve=self.method.open(run, points, values),
        )
        record = Findings(
            account=Account.empty(),
            kinds=twins.kinds_of(run, values),
            tally=Tally.empty(values[0]),
            challengers=Challengers.none(run) if self.challenges else None,
        )
        return Agenda(record, work)

    def due(self, run: Run, population: Population[Any], agenda: Plans) -> Array:
        account = agenda.record.account
        wanted = account.deserves(run, LEAST_SHARE) | turns.last_chance(run, population, account)
        wanted |= _wants_a_challenger(run, agenda)
        if self.rule is not None:
            wanted |= self.rule.is_worth_a_look(run, agenda.record.tally)
        unpaid_population = run.nfev < population.members.shape[1]
        due = (
            (turns.is_on_time(run) & wanted) | unpaid_population | turns.is_ending(run, population)
        )
        if self.given:
            due |= run.generation == 0
        return run.ledger.affords(1) & due

    def plan(
        self, run: Run, population: Population[Any], agenda: Plans
    ) -> tuple[Population[Any], Plans]:
        idle = agenda.work.attempt.began == 0
        multipliers = self.method.outcome(agenda.work.solve).multipliers
        blur = noise_in_the_objective(run, agenda.work.noise, multipliers)
        agenda = _with_tally(agenda, agenda.record.tally.brought_up_to_date(run, blur))
        after, ended = self._take_stock(run, population, agenda, blur)
        agenda = choose(idle, agenda, after)
        agenda = _with_tally(agenda, agenda.record.tally.watching(_leader(population), blur))

        stops = (idle | ended) & self._has_the_evidence(run, population, agenda.record)
        agenda = _with_tally(agenda, agenda.record.tally._replace(sufficient=stops))
        follows = ended & self._another_follows(run, population, agenda)
        begins = (idle | follows) & ~stops & run.ledger.affords(1)
        return population, choose(begins, self._begin(run, population, agenda), agenda)

    def confirmed(self, agenda: Plans) -> Array:
        return agenda.record.account.least_confirmed

    def is_satisfied(self, agenda: Plans) -> Array:
        return agenda.record.tally.sufficient

    def evidence(self, agenda: Plans) -> Evidence:
        return agenda.record.tally.evidence

    def _has_the_evidence(self, run: Run, population: Population[Any], record: Findings) -> Array:
        """Whether the rule holds, and a local solve has nothing to gain from the best point."""
        if self.rule is None:
            return jnp.array(False)
        holds = self.rule.holds(run, record.tally, _leading_member(population))
        if record.challengers is not None:
            agree = stopping.all_agree(run, record.tally, record.challengers)
            holds |= agree & record.account.is_confirmed(run)
        polished = ~record.tally.surely_beats(record.tally.best, record.account.polished)
        return holds & polished & run.ledger.affords(1)

    def _another_follows(self, run: Run, population: Population[Any], agenda: Plans) -> Array:
        """Whether this turn has a further solve."""
        account, _, tally, challengers = agenda.record
        wanted = account.deserves(run, 0)
        if challengers is not None:
            fits = challengers.fit_in(turns.so_far(run))
            wanted = jnp.where(challengers.wanted(run, tally), fits, wanted)
        if self.rule is not None:
            wanted |= self.rule.rests_on_neighbours(run, tally, _leading_member(population))
        return turns.is_opening(run) | turns.is_ending(run, population) | wanted

    def _take_stock(
        self, run: Run, population: Population[Any], agenda: Plans, blur: Array | float
    ) -> tuple[Plans, Array | bool]:
        """Enter what the method has found, and say whether its solve has ended."""
        record, work = agenda
        outcome = self.method.outcome(work.solve)
        found = outcome.score(run)
        confirmed = outcome.least_confirmed(run, record.account.least_confirmed)
        account = record.account._replace(least_confirmed=confirmed)
        if work.sweep is not None:
            at_the_best = ~clearly_beats(run.ledger.best, found)
            sweep = work.sweep.with_multipliers(outcome.multipliers, at_the_best)
            work = work._replace(sweep=sweep)

        bill = work.attempt.bill(run)
        solve, verdict = self.method.take_stock(run, work.solve, _survey(agenda), bill)
        settled = account.settled(run, work.attempt, bill, verdict, _leader(population))
        account = choose(verdict.ended, settled, account)
        counted = record.tally.counting(
            verdict.found, outcome.optimal, work.attempt.independent, blur
        )
        # Solves on surrogates share their points, so those of the opening are no evidence.
        counts = verdict.ended & ((run.generation > 0) | (not self.measures_noise))
        tally = choose(counts, counted, record.tally)
        attempt = choose(verdict.ended, work.attempt.ended(bill), work.attempt)
        work = work._replace(attempt=attempt, solve=solve)
        return Agenda(record._replace(account=account, tally=tally), work), verdict.ended

    def _begin(self, run: Run, population: Population[Any], agenda: Plans) -> Plans:
        """Begin a solve. If something is to be measured first, it begins at the next plan."""
        record, work = agenda
        survey = _survey(agenda)
        solve, needs = self.method.prepare(run, work.solve, survey, record.account.solves)
        attempt = _next_attempt(run, population, agenda, needs)
        challenges = _wants_a_challenger(run, agenda) & ~attempt.from_best & ~attempt.jumped
        origin, sweep = self._origin(run, population, agenda, attempt, challenges)
        if self.given:
            is_first = (run.generation == 0) & (record.account.solves == 0)
            origin = jnp.where(is_first, origins.best_given(population, self.given), origin)
            attempt = attempt._replace(from_best=jnp.all(origin == run.ledger.point))
        independent = challenges | origins.is_far_from_the_best(run, origin)
        attempt = attempt._replace(independent=independent)
        start = Start(
            point=origin,
            survey=survey,
            challenges=challenges & record.account.is_confirmed(run),
            confirmed=record.account.least_confirmed,
        )
        solve = self.method.restart(run, solve, start)
        if record.challengers is not None:
            challengers = record.challengers.after_start(run, origin, challenges)
            record = record._replace(challengers=challengers)
        begun = Agenda(record, work._replace(attempt=attempt, sweep=sweep, solve=solve))
        begun = _unless_sweeping(run, agenda, begun)
        return _unless_measuring_noise(run, agenda, begun, needs)

    def _origin(
        self,
        run: Run,
        population: Population[Any],
        agenda: Plans,
        attempt: Attempt,
        challenges: Array,
    ) -> tuple[Array, jumps.Sweep | None]:
        """Where the attempt begins, and what is then left of a sweep of jumps."""
        solves = agenda.record.account.solves
        origin = origins.elsewhere(run, population.members, solves)
        if self.steps_integers:
            origin = origins.mostly_next_door(run, origin, solves)
        if (challengers := agenda.record.challengers) is not None:
            draws = origins.uniform_draws(run, solves)
            origin = jnp.where(challenges, challengers.next_origin(run, population, draws), origin)
        origin = jnp.where(attempt.from_best, run.ledger.point, origin)
        sweep = agenda.work.sweep
        return (origin, None) if sweep is None else sweep.spend(run, origin, solves)


def _next_attempt(run: Run, population: Population[Any], agenda: Plans, needs: Needs) -> Attempt:
    """Every other solve, and the last few, begin at the best point if that is new."""
    account = agenda.record.account
    sweep = agenda.work.sweep
    jumped = jnp.array(False) if sweep is None else sweep.ready
    turn_of_the_best = (account.solves % 2 == 0) | turns.last_chance(run, population, account)
    from_best = needs.best_point | (account.unpolished(run) & turn_of_the_best)
    return Attempt(
        began=run.nfev,
        before=run.ledger.best,
        from_best=from_best & ~jumped,
        jumped=jumped,
        independent=jnp.array(False),  # until its origin is known
    )


def _wants_a_challenger(run: Run, agenda: Plans) -> Array:
    _, _, tally, challengers = agenda.record
    return jnp.array(False) if challengers is None else challengers.wanted(run, tally)


def _unless_sweeping(run: Run, agenda: Plans, begun: Plans) -> Plans:
    """Now and then a solve that would begin elsewhere waits for jumps from the best point."""
    record, work = agenda
    if work.sweep is None:
        return begun
    its_turn = work.attempt.jumped | (record.account.solves % SOLVES_PER_SWEEP == 0)
    elsewhere = ~begun.work.attempt.jumped & ~begun.work.attempt.from_best
    sweeping = Agenda(
        record._replace(account=record.account.charged(jumps.cost_of_a_sweep(run.box))),
        work._replace(sweep=work.sweep.begun(run.box)),
    )
    return choose(its_turn & elsewhere & jumps.worth_a_sweep(run), sweeping, begun)


def _unless_measuring_noise(run: Run, agenda: Plans, begun: Plans, needs: Needs) -> Plans:
    """The noise is measured once, before the first solve that needs it."""
    if agenda.work.noise is None:
        return begun
    requested, unknown = agenda.work.noise.requested(run)
    measuring = agenda._replace(work=agenda.work._replace(noise=requested))
    return choose(needs.noise_level & unknown, measuring, begun)


def _survey(agenda: Plans) -> Survey:
    measured = agenda.work.noise
    return Survey(agenda.record.kinds, jnp.zeros(()) if measured is None else measured.level)


def _with_tally(agenda: Plans, tally: Tally) -> Plans:
    return agenda._replace(record=agenda.record._replace(tally=tally))


def _leader(population: Population[Any]) -> Score:
    best = best_of(population.scores)
    return Score._make(part[best] for part in population.scores)


def _leading_member(population: Population[Any]) -> Array:
    return population.members[:, best_of(population.scores)]
