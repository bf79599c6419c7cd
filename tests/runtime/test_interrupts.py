"""Ctrl-C, wherever Python happens to raise it."""

import signal
import weakref
from contextlib import suppress

import jax
import pytest

import jade

BOWL = jade.Problem(lambda x: x @ x, jade.Real([-1] * 4, 2)).on_host()


@pytest.fixture(autouse=True)
def usual_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@jax.tree_util.register_static
class Interrupting:
    def __hash__(self):
        return 0

    def __eq__(self, other):
        signal.raise_signal(signal.SIGINT)


def inside_jax(result):
    assert jax.tree.structure(Interrupting()) == jax.tree.structure(Interrupting())


def swallowed(result):
    with suppress(BaseException):
        signal.raise_signal(signal.SIGINT)


def in_a_finaliser(result):
    weakref.finalize(Interrupting(), signal.raise_signal, signal.SIGINT)


@pytest.mark.parametrize("progress", [inside_jax, swallowed, in_a_finaliser])
def test_ctrl_c_stops_a_solve_with_its_best(progress, short_slices, monkeypatch):
    tracebacks = []
    monkeypatch.setattr("sys.unraisablehook", tracebacks.append)
    with pytest.raises(KeyboardInterrupt) as stopped:
        jade.minimize(BOWL, 0, max_evaluations=200, progress=progress)
    assert 0 < stopped.value.result.nfev < 200 and not tracebacks
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert jade.minimize(BOWL, 0, max_evaluations=200).status == jade.Status.FINISHED


def test_the_users_own_handler_stays_in_charge():
    presses = []
    signal.signal(signal.SIGINT, lambda *_: presses.append(1))
    result = jade.minimize(BOWL, 0, max_evaluations=200, progress=swallowed)
    assert presses and result.status == jade.Status.FINISHED
