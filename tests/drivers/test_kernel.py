"""One kernel computes what XLA's usual kernels do, for every operation that it admits."""

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jade.support import kernel

pytestmark = [pytest.mark.core, pytest.mark.skipif(not kernel.TESTED, reason="it is not used")]

ELEMENTWISE = """neg abs sign floor ceil round square sqrt rsqrt cbrt exp exp2 expm1 log log1p
    logistic sin cos tan asin acos atan sinh cosh tanh asinh atanh erf erfc erf_inv is_finite"""


def elementwise(x):
    pairs = [lax.pow, lax.atan2, lax.rem, lax.max, lax.min]
    single = [getattr(lax, name)(x) for name in ELEMENTWISE.split()]
    return (
        single,
        [pair(x, x[::-1]) for pair in pairs],
        lax.acosh(1 + x),
        lax.clamp(x**2, x[::-1], x),
    )


def reductions(x):
    table = jnp.outer(x, x)
    reducers = [jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.cumsum]
    reducers += [jnp.cumprod, lax.cummax, lax.cummin]
    return [reducer(table, axis=axis) for reducer in reducers for axis in (0, 1)], table.sum()


def long_reductions(x):
    cube = jnp.sin(jnp.outer(x, 50 * x)[:, None] + x[:5, None])
    axes = [0, 1, 2, (0, 2), None]
    return [reducer(cube, axis) for reducer in (jnp.sum, jnp.max, jnp.min) for axis in axes]


def products(x):
    table = jnp.sin(jnp.outer(x, 50 * x[::-1]))
    cube = table[:, :12].reshape(-1, 3, 4)
    return table @ table.T, table[:3, :4] @ x[:4], x @ x, jnp.einsum("bij,bkj->bki", cube, cube)


def scatters(x):
    table, index = jnp.outer(x[:5], x[:4]), (x[:3] * 3).astype(int) + jnp.array([-4, 0, 4])
    return (
        x.at[0].set(7),
        x.at[2:9:3].set(x[:3]),
        x.at[index * 30].set(x[:3], mode="drop"),
        table.at[index].add(table[:3], mode="clip"),
        table.at[index % 2, index % 2].add(1),
        jax.vmap(lambda row, k: row.at[k].set(0))(table[:3], index),
        jax.grad(lambda x: x[index].sum())(x),
    )


def control(x):
    total = lax.while_loop(lambda total: total < 9, lambda total: total + x[0] + 1, x[1])
    _, partial_sums = lax.scan(lambda total, term: (total + term, total), total, x)
    partial_sums += jax.extend.core.primitives.lt_to_p.bind(x, x[::-1])  # as in `jnp.interp`
    return partial_sums, lax.switch((3 * x[0]).astype(int), [jnp.sin, jnp.cos, jax.nn.relu], x)


@pytest.mark.parametrize(
    "function", [elementwise, reductions, long_reductions, products, scatters, control]
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_it_agrees_with_the_usual_kernels(function, dtype):
    x = np.random.default_rng(0).uniform(0.05, 0.95, 63).astype(dtype)  # 63² is just small enough
    found = jax.jit(lambda x: kernel.as_one_kernel(function, x))(x)
    expected = jax.jit(function)(x)
    tolerance = 1000 * np.finfo(dtype).eps
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, strict=True)


@pytest.mark.parametrize(
    "function", [jnp.sort, lambda x: jnp.outer(x, x).prod(), lambda x: jnp.linalg.inv(jnp.diag(x))]
)
def test_what_needs_a_library_is_refused(function):
    with pytest.raises(kernel.UnfitError):
        kernel.as_one_kernel(function, np.ones(64))


def test_an_argument_may_turn_out_to_be_unread():
    def first(x, unread, cancelled):
        return control(x), jnp.where(True, x, cancelled)

    x = np.linspace(0.1, 0.9, 5)
    found = jax.jit(lambda *given: kernel.as_one_kernel(first, *given))(x, x + 1, x + 2)
    np.testing.assert_array_equal(found[1], x)


def test_a_condition_with_many_consumers_is_compiled_once():
    def chosen(x, arrays):
        for _ in range(5):
            x = jnp.where(x > 0.5, x - 0.3, 2 * x)
        return [jnp.where(jnp.floor(x) == 0, array, -array) for array in arrays]

    arrays = [np.ones(size) for size in range(2, 22)]
    compiled = jax.jit(lambda *given: kernel.as_one_kernel(chosen, *given)).lower(0.3, arrays)
    compiled = compiled.compile()
    assert compiled.as_text().count(" subtract(") + compiled.as_text().count(" add(") <= 10
    jax.tree.map(np.testing.assert_array_equal, compiled(0.3, arrays), chosen(0.3, arrays))
