import jax
import numpy as np
from scipy.optimize import LinearConstraint, minimize

from jade.local.quadratic import active_set


def test_any_guess_gives_the_solution():
    rng, solve = np.random.default_rng(0), jax.jit(active_set.solve)
    for _ in range(20):
        rows, q, inside = rng.normal(size=(12, 6)), 3 * rng.normal(size=6), rng.normal(size=6)
        rows[5] = rows[4]
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        upper = rows @ inside + np.where(np.arange(12) < 2, 1e-4, rng.random(12))
        lower = np.where(np.arange(12) < 2, upper - 2e-4, -np.inf)
        limits = LinearConstraint(rows, lower, upper)
        expected = minimize(lambda z, q=q: z @ (z / 2 + q), inside, constraints=limits, tol=1e-13).x
        for guess in (None, rng.integers(-1, 2, 12).astype(float)):
            found = solve(q, rows, lower, upper, np.full(12, 1e6), True, guess)
            np.testing.assert_allclose(found.z, expected, atol=1e-5)
