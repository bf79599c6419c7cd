"""The linear algebra of a derivative, against NumPy's and JAX's, and when it is traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOWL

import jade
from jade.sensitivity import derivatives
from jade.sensitivity.eigen import eigenpairs
from jade.sensitivity.system import System
from jade.support import xla


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rotations_find_the_eigenpairs(dtype):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(8, 8)))[0]
    spectra = [rng.normal(size=8), [0, 0, 0, 1, 1, -1, -1, 2], np.logspace(-14, 0, 8), np.zeros(8)]
    matrices = [basis * spectrum @ basis.T for spectrum in spectra]
    matrices += [np.eye(8)[::-1], np.diag(np.arange(8.0))]
    rotated = jax.jit(lambda matrix: eigenpairs(matrix))
    for matrix in matrices:
        with xla.in_one_kernel(True):
            values, vectors = jax.device_get(rotated(matrix.astype(dtype)))
        rounding = 50 * np.finfo(dtype).eps
        np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(matrix), atol=rounding)
        np.testing.assert_allclose(vectors.T @ vectors, np.eye(8), atol=rounding)
        np.testing.assert_allclose(vectors * values @ vectors.T, matrix, atol=rounding)


def test_a_singular_system_has_the_derivative_of_its_pseudo_inverse():
    factor, direction = np.random.default_rng(0).normal(size=(2, 5, 3))

    def matrix(factor):
        return factor * np.array([[1, -1, 2]]) @ factor.T

    @jax.jit
    def both():
        system = System.of(matrix(factor), jnp.ones(2), jnp.ones(2), cut=1e-10)
        scales = jnp.outer(system.scale, system.scale)

        def inverses(factor):
            expected = jnp.linalg.pinv(scales * matrix(factor), rtol=1e-10)
            return system.depending_on(matrix(factor)).inverse, expected

        return jax.jvp(inverses, (factor,), (direction,))

    for found, expected in both():
        np.testing.assert_allclose(found, expected, atol=1e-9 * abs(expected).max())


def test_a_solve_that_is_not_differentiated_traces_no_derivative(monkeypatch):
    def cost(a):
        return jade.minimize(BOWL, 0, args=(a,), solver=jade.DE(), runs=7).fun.sum()

    monkeypatch.setattr(derivatives, "settle", lambda *_: 1 / 0)
    jax.jit(jax.vmap(cost)).lower(np.ones(2))
    with pytest.raises(ZeroDivisionError):
        jax.eval_shape(jax.grad(cost), 1.0)


def test_the_cases_of_a_derivative_may_lie_on_several_devices():
    slope = jax.grad(lambda a: jade.minimize(BOWL, 0, args=(a,), solver=jade.Local()).fun)
    mesh = jax.sharding.Mesh(np.array(jax.devices()), "cases")
    limits = jax.device_put(np.arange(1.0, 5), jax.NamedSharding(mesh, jax.P("cases")))
    lowered = jax.jit(jax.vmap(slope)).lower(limits)
    assert "xla_cpu_small_call" not in lowered.as_text()  # XLA cannot partition one kernel
    np.testing.assert_allclose(lowered.compile()(limits), limits, rtol=1e-9)
