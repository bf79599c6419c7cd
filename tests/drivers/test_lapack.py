"""No LAPACK call is large enough to wait for XLA's threads. These tests run none that could."""

import ast
import math
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jade
from jade.support import lapack

SIZE = 48  # two such matrices are enough work for the pool
TABLE = np.random.default_rng(0).normal(size=(SIZE, SIZE))
STIFFNESS = TABLE @ TABLE.T + np.eye(SIZE)

before_jax_0_12 = pytest.mark.skipif(not lapack.USES_THE_POOL, reason="no call uses the pool")


def largest_batch(function, *arguments):
    text = jax.jit(function).lower(*arguments).as_text()
    shapes = re.findall(r"custom_call @lapack_.*? : \(tensor<([\dx]+)x\D", text)
    return max(math.prod(map(int, shape.split("x")[:-2])) for shape in shapes)


@jax.custom_vjp
def adjoint(x):
    """Only its derivative factorises."""
    return x


adjoint.defvjp(lambda x: (x, x), lambda x, bar: (bar * jnp.linalg.inv(x * STIFFNESS)[0, 0],))


def structure(x):
    matrix = STIFFNESS + x * np.eye(SIZE)
    compliance = jnp.linalg.solve(matrix, np.ones(SIZE)).sum()
    return compliance + jnp.linalg.slogdet(matrix)[1] + jnp.linalg.eigvalsh(matrix)[0]


@before_jax_0_12
def test_a_models_matrices_go_one_by_one_in_a_sweep_and_in_its_derivatives():
    problem = jade.Problem(lambda x, a: structure(x * a) + adjoint(x), jade.Real(1, 2))

    def least(a):
        return jade.minimize(problem, 0, args=(a,), solver=jade.Local(), runs=2).fun

    assert largest_batch(jax.vmap(least), np.ones(3)) == 1


@before_jax_0_12
def test_a_users_solver_may_factorise():
    class Whitened(jade.DE):
        def propose(self, run, population, key):
            factor = jnp.linalg.cholesky(population.members[0, 0] + STIFFNESS)
            return population.members * factor[0, 0]

    problem = jade.Problem(jnp.sum, jade.Real([0, 0], 1))
    assert largest_batch(lambda: jade.minimize(problem, 0, solver=Whitened(), runs=3).fun) == 1


@before_jax_0_12
def test_pieces_give_the_same_values_and_derivatives():
    def function(matrix):
        return jnp.linalg.solve(matrix, matrix[0] ** 2).sum() + jnp.linalg.eigvalsh(matrix)[0]

    matrices = np.random.default_rng(0).normal(size=(3, 7, 16, 16))
    batched = jax.vmap(jax.vmap(jax.value_and_grad(lapack.guarded(function))))
    assert largest_batch(batched, matrices[:1, :4]) == 4  # so little work is not cut up
    values, slopes = jax.jit(batched)(matrices)
    alone = jax.jit(jax.value_and_grad(function))
    for index in np.ndindex(3, 7):
        value, slope = alone(matrices[index])
        np.testing.assert_allclose(values[index], value, rtol=1e-9)
        np.testing.assert_allclose(slopes[index], slope, rtol=1e-6, atol=1e-9)


def test_jades_own_calls_are_all_guarded():
    for path in Path(jade.__file__).parent.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        called = {ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call)}
        bare = [name for name in called if re.fullmatch(r"(jnp|lax|jax)[\w.]*\.linalg\.\w+", name)]
        assert "problems" in path.parts or set(bare) <= {"jnp.linalg.norm"}, path
