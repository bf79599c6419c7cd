"""When a front gets local solves, and how many evaluations each may spend.

The search is interrupted by a few rounds of scouts, which go to the ends of the front and into its
gaps, and whose answers join the members. If a scout converges and the budget allows, the search is
told to end early. Then comes the finish, a last round in which each row of the front gets a solve.

These rules are Jade's own heuristics. `aiming.py` says where each solve goes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.parts import Agenda, Part, Run, Schedule, nested
from jade.support.trees import choose, zeros
from jade.tradeoffs import aiming, projection
from jade.tradeoffs.front_scales import Scales
from jade.tradeoffs.front_state import FrontState
from jade.tradeoffs.groups import objectives
from jade.tradeoffs.projection_state import Projection
from jade.tradeoffs.round_record import SCOUTING_ROUNDS, RoundRecord
from jade.tradeoffs.scalarisation import Aim

SCOUTING_TIMES = (0.25, 0.4, 0.6)  # when each of the SCOUTING_ROUNDS comes, as shares of the search
FIRST_ROUND = 5  # times D²: the evaluations after which the first round comes at the latest
MOST_SCOUTS = 12  # in a round
SCOUTING_SHARE = 0.18  # of the budget, for all the scouts
CHEAP_SCOUTING_SHARE = 0.4  # the same, if the budget could pay for every round in full
FINISH_DIVISOR = 2  # the finish gets at most the budget divided by this
ROW_ALLOWANCE = 2  # what a row of the finish may spend, in even shares of what is left

# Lengths of a solve, in iterations of D + 1 evaluations.
SHORTEST = 4  # no scout begins with room for fewer
USUAL = 12  # budgets are planned with this, and a solve that begins is allowed at least this
LONGEST = 40  # no solve is allowed more

# The fewest iterations for each row with which a finish is worth its evaluations.
EXACT_ITERATIONS = 6  # with exact derivatives
DIFFERENCED_ITERATIONS = 8  # with finite differences


class UnderWay(NamedTuple):
    began: Array  # (): `nfev` when the solve began; 0 when there is none
    solve: Projection


Plans = Agenda[RoundRecord, UnderWay]


@dataclass(frozen=True)
class Projections(Schedule):
    points: int  # the rows of the front
    exact: bool  # whether the model has derivatives
    logarithmic: bool  # whether a continuous variable is searched by its logarithm

    @property
    def parts(self) -> tuple[Part[UnderWay], ...]:
        return nested(
            projection.parts(self.exact, self.logarithmic),
            get=lambda work: work.solve,
            put=lambda work, own: work._replace(solve=own),
        )

    def open(self, run: Run, points: Array, values: Array) -> Plans:
        fun = objectives(run.constraints, values)[:, : self.points]
        point = points[:, 0]
        return Agenda(RoundRecord.empty(point, fun), _idle(run, point, fun[:, 0], self.exact))

    def due(self, run: Run, state: FrontState, agenda: Plans) -> Array:
        """The finish is due at the end of the search, and nothing is after it."""
        rounds = agenda.record.rounds
        when = jnp.asarray([*SCOUTING_TIMES, 1, np.inf])[rounds] * state.until
        when = jnp.where(rounds == 0, jnp.minimum(when, FIRST_ROUND * run.box.dimension**2.0), when)
        return (run.nfev > when) & state.searching

    def plan(self, run: Run, state: FrontState, agenda: Plans) -> tuple[FrontState, Plans]:
        record, work = agenda
        after = self._take_stock(run, state, record, work)
        state, record = choose(work.began > 0, after, (state, record))
        record = record.with_scales(Scales.of(run.box, run.constraints, state))
        goes_on, evaluations = self._allowance(run, record)
        aim = aiming.next_aim(run, state, record)
        work = UnderWay(
            began=jnp.where(goes_on, run.nfev, 0),
            solve=projection.start(run, aim, jnp.where(goes_on, evaluations, 0), self.exact),
        )
        return state.ended_if(record.finishing), Agenda(record.advanced(goes_on), work)

    def _take_stock(
        self, run: Run, state: FrontState, record: RoundRecord, work: UnderWay
    ) -> tuple[FrontState, RoundRecord]:
        """Enter the solve that has ended.

        The finish's answer takes its own row, if it is feasible. A scout's answer takes one of the
        last rows, and competes in the next generation.
        """
        solve = work.solve
        finishing = record.finishing
        row = jnp.where(finishing, record.solves - 1, -record.solves)
        usable = jnp.where(finishing, solve.best.violation == 0, solve.best.violation < jnp.inf)
        state = state.with_answer(row, solve.point, solve.values, usable)
        scout_converged = solve.confirmed & ~finishing & ~solve.aim.unconstrained
        state = state.ending_at(self._start_of_finish(run), scout_converged)
        return state, record.with_solve(solve, work.began, run.nfev)

    def _allowance(self, run: Run, record: RoundRecord) -> tuple[Array, Array]:
        """Whether the round has another solve, and how many evaluations that may spend."""
        finishing = record.finishing
        iteration = run.box.dimension + 1
        left = run.max_evaluations - run.nfev
        available = jnp.where(finishing, left, jnp.minimum(_left_for_scouts(run, record), left))
        needed = jnp.where(finishing, 1, SHORTEST) * iteration + 1  # and the origin's own values
        solves_left = jnp.where(finishing, self.points, MOST_SCOUTS) - record.solves
        goes_on = (solves_left > 0) & (available >= needed)

        for_a_row = ROW_ALLOWANCE * left / jnp.maximum(solves_left, 1)
        evaluations = jnp.where(finishing, for_a_row, available)
        return goes_on, jnp.clip(evaluations, USUAL * iteration, LONGEST * iteration).astype(int)

    def _start_of_finish(self, run: Run) -> Array:
        """The `nfev` at which the search must end, to leave the finish its evaluations.

        Only local solves can meet an equality, so there the finish always pays, and gets more.
        """
        has_equalities = run.constraints.equality.size > 0
        iteration_of_all_rows = self.points * (run.box.dimension + 1.0)
        most = run.max_evaluations / FINISH_DIVISOR
        wanted = (LONGEST if has_equalities else USUAL) * iteration_of_all_rows
        fewest = EXACT_ITERATIONS if self.exact else DIFFERENCED_ITERATIONS
        pays = (fewest * iteration_of_all_rows <= most) | has_equalities
        return run.max_evaluations - jnp.where(pays, jnp.minimum(wanted, most), 0).astype(int)


def _left_for_scouts(run: Run, record: RoundRecord) -> Array:
    """Each round adds an equal part of the scouts' share to what earlier rounds have left."""
    in_full = SCOUTING_ROUNDS * MOST_SCOUTS * USUAL * (run.box.dimension + 1)
    share = jnp.where(in_full <= run.max_evaluations, CHEAP_SCOUTING_SHARE, SCOUTING_SHARE)
    so_far = share * (run.max_evaluations * (record.rounds + 1) / SCOUTING_ROUNDS)
    return so_far - record.scouted


def _idle(run: Run, point: Array, fun: Array, exact: bool) -> UnderWay:
    """Work with no part due. Only the shapes of `point` and `fun` matter."""
    zero = jnp.zeros((), int)
    aim = Aim(
        origin=point,
        anchor=fun,
        scale=fun,
        lengths=point,
        tolerance=jnp.zeros(()),
        final=jnp.array(False),
        unconstrained=jnp.array(False),
    )
    return UnderWay(began=zero, solve=zeros(lambda: projection.start(run, aim, zero, exact)))
