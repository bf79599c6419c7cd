"""A solve that fails while it is traced or compiled leaves nothing that spoils the next."""

import signal

import jax.numpy as jnp
import numpy as np
import pytest

import jade
from jade.drivers.compiling import Precompiled
from jade.models import model_of
from jade.models.traced.program import Program
from jade.support import xla


def test_a_compilation_that_failed_is_tried_again(monkeypatch):
    def out_of_memory(*arguments):
        raise MemoryError

    double = Precompiled(lambda x: 2 * x)
    with monkeypatch.context() as failing, pytest.raises(MemoryError):
        failing.setattr(xla, "compiled", out_of_memory)
        double(np.ones(2))
    np.testing.assert_array_equal(double(np.ones(2)), [2, 2])


def test_ctrl_c_is_not_taken_for_a_lack_of_derivatives(monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def interrupted(*arguments):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise ValueError("as it comes out of JAX's C++") from None

    problem = jade.Problem(lambda x: jnp.cosh(x - 0.375), jade.Real(-1, 2))
    with monkeypatch.context() as pressing, pytest.raises(KeyboardInterrupt):
        pressing.setattr(Program, "__call__", interrupted)
        jade.minimize(problem, 0, solver=jade.Local())
    model = model_of(problem)
    assert model.supports("forward") and model.supports("reverse")
