"""A solve that fails while it is traced or compiled leaves nothing that spoils the next."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jade
from jade.drivers.compiling import Precompiled
from jade.models import model_of
from jade.support import xla


def test_a_compilation_that_failed_is_tried_again(monkeypatch):
    def out_of_memory(*arguments):
        raise MemoryError

    double = Precompiled(lambda x: 2 * x)
    with monkeypatch.context() as failing, pytest.raises(MemoryError):
        failing.setattr(xla, "compiled", out_of_memory)
        double(np.ones(2))
    np.testing.assert_array_equal(double(np.ones(2)), [2, 2])


def test_ctrl_c_is_not_taken_for_a_lack_of_derivatives():
    presses = [signal.SIGINT]
    square = jax.custom_jvp(jnp.square)

    @square.defjvp
    def rule(primals, tangents):
        try:
            while presses:
                signal.raise_signal(presses.pop())
        except KeyboardInterrupt:
            raise ValueError("as it comes out of JAX's C++") from None
        return square(*primals), 2 * primals[0] * tangents[0]

    problem = jade.Problem(square, jade.Real(-1, 2))
    with pytest.raises(KeyboardInterrupt):
        jade.minimize(problem, 0, solver=jade.Local())
    assert model_of(problem).supports("forward") and model_of(problem).supports("reverse")
