"""When a front gets local solves.

The search is interrupted by a few rounds of scouts, which go to the ends of the front and into its
gaps, and whose answers join the members. If a scout converges and the budget allows, the search is
told to end early. Then comes the finish, a last round in which each row of the front gets a solve.
On a sparse front, the probe of `front_scales.py` comes between some of the solves.

A solve is SQP (`projection.py`), or tabu search if all variables are discrete (`tabu_scouts.py`).
With any discrete variable, it ends by trying the other options (`substitution.py`).

These rules are Jade's own heuristics. `aiming.py` says where each solve goes, and `allowances.py`
what it may spend.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.parts import Agenda, Part, Run, Schedule, nested
from jade.support.trees import choose, zeros
from jade.tradeoffs import aiming, allowances, projection, tabu_scouts
from jade.tradeoffs.front_scales import Scales, is_sparse
from jade.tradeoffs.front_state import FrontState
from jade.tradeoffs.groups import objectives
from jade.tradeoffs.projection_state import Projection
from jade.tradeoffs.round_record import RoundRecord
from jade.tradeoffs.scalarisation import Aim
from jade.tradeoffs.substitution import Substitute

SCOUTING_TIMES = (0.25, 0.4, 0.6)  # when each round of scouts comes, as shares of the search
FIRST_ROUND = 5  # times D²: the evaluations after which the first round comes at the latest


class UnderWay(NamedTuple):
    began: Array  # (): `nfev` when the solve began; 0 when there is none
    probing: Array  # (): whether it is a probe, which only evaluates its origin
    solve: Projection


Plans = Agenda[RoundRecord, UnderWay]


@dataclass(frozen=True)
class Projections(Schedule):
    points: int  # the rows of the front
    exact: bool  # whether the model has derivatives
    logarithmic: bool  # whether a continuous variable is searched by its logarithm
    continuous: bool  # whether there is a continuous variable
    discrete: bool  # whether there is a discrete one

    @property
    def parts(self) -> tuple[Part[UnderWay], ...]:
        solving = (
            projection.parts(self.exact, self.logarithmic)
            if self.continuous
            else tabu_scouts.parts()
        )
        return nested(
            [*solving, *[Substitute(self.exact)] * self.discrete],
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
        when = jnp.asarray([*SCOUTING_TIMES, 1, np.inf])[rounds] * self._end_of_search(run, state)
        when = jnp.where(rounds == 0, jnp.minimum(when, FIRST_ROUND * run.box.dimension**2.0), when)
        return (run.nfev > when) & state.searching

    def plan(self, run: Run, state: FrontState, agenda: Plans) -> tuple[FrontState, Plans]:
        record, work = agenda
        solved = self._take_stock(run, state, record, work)
        state, record = choose((work.began > 0) & ~work.probing, solved, (state, record))
        state = state._replace(until=self._end_of_search(run, state))
        record = _with_next_scales(run, state, record, work)

        goes_on, evaluations, for_sweeps = allowances.next_solve(run, state, record, self.points)
        probing = goes_on & ~work.probing & (self.continuous and _wants_a_probe(state, record))
        evaluations = jnp.where(probing, 1, jnp.where(goes_on, evaluations, 0))
        for_sweeps = jnp.where(goes_on & ~probing, for_sweeps, 0)
        aim = aiming.next_aim(run, state, record, probing)
        work = UnderWay(
            began=jnp.where(goes_on, run.nfev, 0),
            probing=probing,
            solve=projection.start(run, aim, evaluations, for_sweeps, self.exact),
        )
        return state.ended_if(record.finishing), Agenda(record.advanced(goes_on, probing), work)

    def _end_of_search(self, run: Run, state: FrontState) -> Array:
        """Sweeps of other options need their evaluations, whether or not a scout has converged."""
        if not self.discrete:
            return state.until
        reserved = allowances.reserved_for_sweeps(run, state, self.points)
        return jnp.minimum(state.until, run.max_evaluations - reserved)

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
        until = allowances.start_of_finish(run, state, self.points, self.exact)
        state = state.ending_at(until, scout_converged)
        return state, record.with_solve(solve, work.began, run.nfev)


def _wants_a_probe(state: FrontState, record: RoundRecord) -> Array:
    """At the start of a round, and after each of the finish's passes, which may move the point."""
    count = len(state.extent)
    last = jnp.where(record.finishing, aiming.PASSES * count, 0)
    return is_sparse(state) & (record.solves % count == 0) & (record.solves <= last)


def _with_next_scales(
    run: Run, state: FrontState, record: RoundRecord, work: UnderWay
) -> RoundRecord:
    """They are measured when a round begins, and corrected when a probe has ended."""
    base = state.members.at(record.latest_row)
    changes = objectives(run.constraints, work.solve.values - base.values)
    probed = record.scales.probed(run.box, base.points, changes)
    measured = record.with_scales(Scales.of(run.box, run.constraints, state))
    return record._replace(scales=choose(work.probing, probed, measured.scales))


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
    solve = zeros(lambda: projection.start(run, aim, zero, zero, exact))
    return UnderWay(began=zero, probing=jnp.array(False), solve=solve)
