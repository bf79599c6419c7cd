"""The steps of a run as compiled programs, each apart from the model."""

import math
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.parts import Points, Request, Search
from jade.drivers import steps
from jade.drivers.compiling import SMALL_IF_RUN_ONCE, Bound, Precompiled, placed
from jade.drivers.steps import PLAN, SEARCH, State
from jade.models import HostModel
from jade.models.host.derivative_request import DerivativeRequest

first_points = Precompiled(steps.first_points, small=SMALL_IF_RUN_ONCE)
begin = Precompiled(steps.begin, small=SMALL_IF_RUN_ONCE)
reopen = Precompiled(steps.reopen, small=SMALL_IF_RUN_ONCE)


@partial(Precompiled, static=1)
def plan(in_turn: bool, search: Search[Any], box: Box, state: State) -> State:
    return steps.plan(search, box, state, in_turn)


@partial(Precompiled, static=2)
def ask(turn: int, exact: bool, search: Search[Any], box: Box, state: State) -> Request:
    return steps.ask(steps.parts_of(search, state.schedule, exact)[turn], box, state)


@partial(Precompiled, static=3)
def tell(
    turn: int,
    exact: bool,
    in_turn: bool,
    search: Search[Any],
    box: Box,
    state: State,
    request: Request,
    outcome: Array,
    cost: int | None = None,
    failed: int | None = None,
) -> State:
    part = steps.parts_of(search, state.schedule, exact)[turn]
    charged = steps.cost_of(request) if cost is None else cost
    return steps.tell(part, turn, box, state, request, outcome, charged, failed, in_turn)


class Stepper:
    """The programs of one solve. `ask` and `tell` take the turn, and return that part's."""

    def __init__(
        self, search: Search[Any], box: Box, exact: bool = False, many: bool = False
    ) -> None:
        search, box = placed((search, box))
        in_turn = not many  # a single run is only given the step that it wants
        self.plan = Bound(plan, in_turn, search, box, many=many)
        self.ask = cache(lambda turn: Bound(ask, turn, exact, search, box, many=many))
        self.tell = cache(lambda turn: Bound(tell, turn, exact, in_turn, search, box, many=many))

    def request(self, turn: int, state: State) -> Request:
        """`ask`, for a model on the host. While it is compiled, its `tell` is traced."""
        ask = self.ask(turn)
        if not ask.is_prepared and isinstance(form := ask.prepare(state), Points):
            shape = len(state.ledger.values), math.prod(form.points.shape[1:])
            self.tell(turn).expect(state, form, np.zeros(shape, form.points.dtype), 0, 0)
        return ask(state)

    def generation(self, model: HostModel, state: State) -> State:
        """One generation of one run on the host, with the local steps that follow it."""
        done = False
        while np.asarray(state.running):
            if (turn := int(np.asarray(state.turn))) == SEARCH and done:
                break
            if turn == PLAN:
                state = self.plan(state)
                continue
            done = done or turn == SEARCH
            request = self.ask(turn)(state)
            if isinstance(request, Points):
                values = model.evaluate(request.wanted_points())
                state = self.tell(turn)(state, request, request.padded(values))
                continue
            room = int(state.ledger.budget - state.nfev)
            derivatives = DerivativeRequest(model, request, state.ledger.constraints, room)
            state = self.tell(turn)(state, request, derivatives.finish(), *derivatives.bill)
        return state


def ended(state: State) -> State:
    return state._replace(turn=jax.device_put(np.int32(SEARCH)), running=jax.device_put(np.False_))


@partial(jax.jit, static_argnums=0)
def ask_for_points(turn: int, search: Search[Any], box: Box, state: State) -> Points:
    """Compiled as in a user's own `jit`, so that it rounds the points as a `tell` there does."""
    request = steps.ask(steps.parts_of(search, state.schedule, False)[turn], box, state)
    assert isinstance(request, Points)
    return request
