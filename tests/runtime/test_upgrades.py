"""A checkpoint outlives changes to the solver. Only the local solve under way is lost."""

from collections import namedtuple
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_bits

import jade
from jade.core.parts import nested
from jade.drivers.apart import Apart
from jade.local.method import Method
from jade.local.portfolio import methods
from jade.local.sqp.sqp import SQP
from jade.runtime.supervisor import Supervisor
from jade.storage import archive

CORE = [  # of format 3. To change these is to make a new format
    *(f"history/{name}" for name in ("nfev", "fun", "violation")),
    *(f"states/{name}" for name in ("stream/high", "stream/low", "generation", "turn", "running")),
    *(f"states/ledger/{name}" for name in ("point", "values", "best/violation", "best/fun")),
    *(f"states/ledger/{name}" for name in ("nfev", "failed", "budget", "target")),
    "states/ledger/constraints/tolerance",
    *(f"states/population/{name}" for name in ("members", "scores/violation", "scores/fun")),
]
Wider = namedtuple("Wider", "iterate restarts")


@dataclass(frozen=True)
class WiderSQP(Method):
    """SQP, with one more field in its state."""

    @classmethod
    def for_model(cls, model):
        return cls()

    @property
    def parts(self):
        return nested(SQP().parts, lambda now: now.iterate, lambda now, own: Wider(own, now[1]))

    def start(self, run, start):
        return Wider(SQP().start(run, start), jnp.ones(3))

    def stop(self, now):
        return now._replace(iterate=SQP().stop(now.iterate))

    def outcome(self, now):
        return SQP().outcome(now.iterate)


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + (x[2] - 1) ** 2


PROBLEM = jade.Problem(valley, jade.Real([-2] * 3, 2), lambda x: x[2] - 0.5)
OPTIONS = {"max_evaluations": 3000, "checkpoint": "run.jade"}


def rewrite(change):
    """Change the header and the arrays of the checkpoint, as another version would write them."""
    result, header, arrays = archive.read("run.jade")
    arrays = {name: array for name, array in arrays.items() if not name.startswith("result")}
    change(header["checkpoint"], arrays)
    archive.write("run.jade", result, {"checkpoint": header["checkpoint"]}, arrays)


def of_another_version(header, arrays):
    header["fingerprint"]["source"] = "other"


@pytest.fixture
def stored(monkeypatch):
    """The arrays of a checkpoint that is written inside a local solve, after some generations."""
    save = Supervisor._save

    def until_inside_a_solve(self):
        states = self.driver.runs().states
        if states.generation[0] > 2 and states.turn[0] > 0:
            save(self)
            raise KeyboardInterrupt

    def one_step(self, seconds):
        advance(self, 0)
        self._step(self._batches[0])

    advance = Apart.advance
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Apart, "advance", one_step)
        patch.setattr(Supervisor, "_save", until_inside_a_solve)
        jade.minimize(PROBLEM, 0, **OPTIONS, checkpoint_every=0)
    return dict(np.load("run.jade"))


def held():
    """The arrays of the checkpoint, once a solve has resumed from it and done nothing."""
    jade.minimize(PROBLEM, 0, **OPTIONS, time_limit=0)
    return dict(np.load("run.jade"))


def without_the_work(arrays):
    lost = ("states/agenda/work/", "states/turn", "result/", "header")
    return {name: array for name, array in arrays.items() if not name.startswith(lost)}


def assert_reaches_the_optimum():
    result = jade.minimize(PROBLEM, 0, **OPTIONS)
    assert result.converged and result.nfev <= 3000
    np.testing.assert_allclose(result.x, [1, 1, 0.5], atol=1e-5)


def test_within_one_version_the_local_solve_goes_on_to_the_same_bits(stored):
    assert_same_bits(held(), stored)
    unbroken = jade.minimize(PROBLEM, 0, max_evaluations=3000)
    assert_same_bits(jade.minimize(PROBLEM, 0, **OPTIONS), unbroken)


def test_a_new_field_in_a_local_method_loses_only_the_solve_under_way(stored, monkeypatch):
    monkeypatch.setattr(methods, "METHODS", [WiderSQP])
    now = held()
    assert any(name.endswith("/restarts") for name in now)
    assert stored["states/agenda/work/attempt/began"] > 0 == now["states/agenda/work/attempt/began"]
    assert_same_bits(without_the_work(now), without_the_work(stored))
    assert_reaches_the_optimum()


def test_another_version_needs_nothing_but_the_core(stored):
    def only_the_core(header, arrays):
        of_another_version(header, arrays)
        for name in set(arrays) - set(CORE):
            del arrays[name]

    rewrite(only_the_core)
    now = held()
    kept = [name for name in CORE if name != "states/turn"]
    assert_same_bits([now[name] for name in kept], [stored[name] for name in kept])
    assert_reaches_the_optimum()


def test_without_an_array_of_the_core_it_is_damaged(stored):
    whole = Path("run.jade").read_bytes()
    for name in CORE:
        Path("run.jade").write_bytes(whole)
        rewrite(
            lambda header, arrays, name=name: (of_another_version(header, arrays), arrays.pop(name))
        )
        with pytest.raises(ValueError, match=f"is damaged: it lacks {name}"):
            held()


def test_a_solver_of_the_user_with_another_memory_is_refused():
    def solver(size):
        @dataclass(frozen=True, kw_only=True)
        class Mine(jade.DE):
            def prepare(self, run, first):
                return super().prepare(run, first).replace(memory=jnp.zeros(size))

        return Mine()

    jade.minimize(PROBLEM, 0, solver=solver(1), **OPTIONS, time_limit=0)
    with pytest.raises(ValueError, match="differs in the solver's methods"):
        jade.minimize(PROBLEM, 0, solver=solver(2), **OPTIONS)


@pytest.mark.parametrize("calls_before", [2, 7, 20])
def test_on_the_host_a_lost_request_is_paid_once_and_its_best_point_is_kept(calls_before):
    def model(x):
        if len(seen) == limit[0]:
            raise KeyboardInterrupt
        seen.append(tuple(x))
        return -float(len(seen))  # the last point is always the best

    seen, limit = [], [calls_before]
    options = {"max_evaluations": 60, "checkpoint": "run.jade"}
    problem = jade.Problem(model, jade.Real([0] * 3, 1)).on_host(workers=4)
    with pytest.raises(KeyboardInterrupt):
        jade.minimize(problem, 0, **options)
    stored = jade.load("run.jade")
    assert "under_way/paid/0" in np.load("run.jade") and stored.nfev == calls_before

    rewrite(of_another_version)
    limit[0] = None
    with patch("jade.storage.identity.Identity.difference", return_value=None):
        now = jade.minimize(problem, 0, **options, time_limit=0)
        assert_same_bits((now.x, now.fun, now.nfev), (stored.x, stored.fun, stored.nfev))
        result = jade.minimize(problem, 0, **options)
    assert result.nfev == len(seen) == len(set(seen)) and 50 < result.nfev <= 60
