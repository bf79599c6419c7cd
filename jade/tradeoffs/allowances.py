"""How a front's budget is divided. The rules are Jade's own heuristics.

The finish has first call on it: for the sweeps of `substitution.py`, and then for SQP. The scouts
get a share of what is left, and the search has the rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.parts import Run
from jade.tradeoffs import tabu_scouts
from jade.tradeoffs.aiming import needs_local_solves
from jade.tradeoffs.front_state import FrontState
from jade.tradeoffs.round_record import SCOUTING_ROUNDS, RoundRecord
from jade.tradeoffs.substitution import cost_of_a_sweep

MOST_SCOUTS = 12  # in a round
SCOUTING_SHARE = 0.18  # of the evaluations before the finish, for all the scouts
CHEAP_SCOUTING_SHARE = 0.4  # the same, if those could pay for every round in full
FINISH_DIVISOR = 2  # SQP in the finish gets at most what the sweeps leave, divided by this
EQUALITY_SHARE = 2 / 3  # but with an equality up to this share of it, if rows would be left short
ROW_ALLOWANCE = 2  # what a row of the finish may spend, in even shares of what is left

# Lengths of a solve by SQP, in iterations of D + 1 evaluations.
SHORTEST = 4  # no scout begins with room for fewer
USUAL = 12  # budgets are planned with this, and a solve that begins is allowed at least this
AMPLE = 24  # with an equality, a row is short of evaluations if it has fewer
LONGEST = 40  # no solve is allowed more

# The fewest iterations for each row with which a finish is worth its evaluations.
EXACT_ITERATIONS = 6  # with exact derivatives
DIFFERENCED_ITERATIONS = 8  # with finite differences

TABU_ITERATIONS = 2  # of a scout where all variables are discrete

# Sweeps of the alternatives of a row. Each substitution takes another.
USUAL_SWEEPS = 2  # budgets are planned with this
MOST_SWEEPS = 8  # no row is allowed more
OPTIONS_SHARE = 1 / 2  # of the budget, the most that they get where options have names
VALUES_SHARE = 1 / 3  # elsewhere they gain less, and there are none if they need more than this


class SolveAllowance(NamedTuple):
    goes_on: Array  # (): whether the round has another solve
    evaluations: Array  # (): that its SQP or its tabu search may spend
    for_sweeps: Array  # (): that its sweeps may spend besides


def next_solve(run: Run, state: FrontState, record: RoundRecord, points: int) -> SolveAllowance:
    """For a front of so many `points`."""
    if run.box.discrete.all():
        return _discrete_solve(run, state, record, points)
    finishing = record.finishing
    iteration = run.box.dimension + 1
    left = run.max_evaluations - run.nfev
    in_full = SCOUTING_ROUNDS * MOST_SCOUTS * USUAL * iteration
    for_scouts = _left_for_scouts(run, state, record, in_full)
    needed = jnp.where(finishing, 1, SHORTEST) * iteration + 1  # and the origin's own values
    solves_left = jnp.where(finishing, points, MOST_SCOUTS) - record.solves
    goes_on = jnp.where(finishing, left, for_scouts) >= needed

    kept = reserved_for_sweeps(run, state, points) * (solves_left / points)
    for_a_row = ROW_ALLOWANCE * (left - kept) / jnp.maximum(solves_left, 1)
    evaluations = jnp.where(finishing, for_a_row, for_scouts)
    evaluations = jnp.clip(evaluations, USUAL * iteration, LONGEST * iteration)
    for_sweeps = evaluations
    if run.box.discrete.any():  # every row has its sweeps, even if nothing is left for SQP
        sweeps = finishing & (kept > 0)
        goes_on |= sweeps & (left > 0)
        evaluations = jnp.where(sweeps, jnp.clip(left - kept, 1, evaluations), evaluations)
        for_sweeps = jnp.where(finishing, sweeps * _most_for_sweeps(run), for_sweeps)
    return SolveAllowance(
        goes_on=goes_on & (solves_left > 0),
        evaluations=evaluations.astype(int),
        for_sweeps=for_sweeps.astype(int),
    )


def start_of_finish(run: Run, state: FrontState, points: int, exact: bool) -> Array:
    """The `nfev` at which the search must end, to leave the finish its evaluations.

    Only local solves can meet an equality, so there the finish always pays, and gets more.
    """
    budget = run.max_evaluations - reserved_for_sweeps(run, state, points)
    iteration_of_all_rows = points * (run.box.dimension + 1.0)
    most = budget / FINISH_DIVISOR
    if needs_local_solves(run):
        most = jnp.clip(AMPLE * iteration_of_all_rows, most, EQUALITY_SHARE * budget)
        return budget - jnp.minimum(LONGEST * iteration_of_all_rows, most).astype(int)
    fewest = EXACT_ITERATIONS if exact else DIFFERENCED_ITERATIONS
    pays = fewest * iteration_of_all_rows <= most
    return budget - jnp.where(pays, jnp.minimum(USUAL * iteration_of_all_rows, most), 0).astype(int)


def reserved_for_sweeps(run: Run, state: FrontState, points: int) -> Array | int:
    """The evaluations that the finish is to have for them."""
    if not run.box.discrete.any():
        return 0
    wanted = _rows(run, state, points) * (1 + USUAL_SWEEPS * cost_of_a_sweep(run.box))
    wanted += state.members.size  # the last generation may pass the end of the search
    if any(run.box.legend.options):
        return jnp.minimum(wanted, OPTIONS_SHARE * run.max_evaluations).astype(int)
    return jnp.where(wanted <= VALUES_SHARE * run.max_evaluations, wanted, 0).astype(int)


def _discrete_solve(
    run: Run, state: FrontState, record: RoundRecord, points: int
) -> SolveAllowance:
    """A scout is a short tabu search, and a row of the finish has only its sweeps."""
    finishing = record.finishing
    of_a_scout = TABU_ITERATIONS * tabu_scouts.cost_of_an_iteration(run.box)
    for_scouts = _left_for_scouts(run, state, record, SCOUTING_ROUNDS * MOST_SCOUTS * of_a_scout)
    scouts = (record.solves < MOST_SCOUTS) & (for_scouts >= of_a_scout)
    sweeps = (record.solves < _rows(run, state, points)) & (run.nfev < run.max_evaluations)
    return SolveAllowance(
        goes_on=jnp.where(finishing, sweeps, scouts),
        evaluations=jnp.where(finishing, 0, of_a_scout).astype(int),
        for_sweeps=jnp.where(finishing, _most_for_sweeps(run), 0).astype(int),
    )


def _rows(run: Run, state: FrontState, points: int) -> Array | int:
    """Those of the finish. Without SQP, rows that are off the front cannot be put on it."""
    return jnp.minimum(state.leaders, points) if run.box.discrete.all() else points


def _most_for_sweeps(run: Run) -> int:
    return MOST_SWEEPS * cost_of_a_sweep(run.box)


def _left_for_scouts(run: Run, state: FrontState, record: RoundRecord, in_full: int) -> Array:
    """Each round adds an equal part of the scouts' share to what earlier rounds have left.

    `in_full` is what all the scouts would usually spend. With an equality the search can do little,
    so their share is then of the whole budget.
    """
    budget = run.max_evaluations if needs_local_solves(run) else state.until
    share = jnp.where(in_full <= budget, CHEAP_SCOUTING_SHARE, SCOUTING_SHARE)
    so_far = share * (budget * (record.rounds + 1) / SCOUTING_ROUNDS)
    return jnp.minimum(so_far - record.scouted, run.max_evaluations - run.nfev)
