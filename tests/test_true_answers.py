"""An answer is true of the model as it is now, or there is an error that says why not."""

import functools
import math
from dataclasses import dataclass
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ask_and_tell, compilations

import jade
from jade.compat import differential_evolution
from jade.models import TracedModel
from jade.models.traced import kept

UNIT, QUICK = jade.Real([0.0], 1), {"solver": jade.DE(), "max_evaluations": 3000}


def guarded(x):
    try:
        return math.exp(x[0])
    except Exception:
        return 1e9


def guarded_term(x):
    try:
        rare = 1.0 if x[0] < 1e-6 else 0.0
    except Exception:
        rare = 0.0
    return x[0] + rare


@pytest.mark.parametrize(
    "functions",
    [
        (guarded, None),
        (guarded_term, None),
        (jnp.sum, guarded),
        (lambda x: x[0] + np.random.rand(), None),
        (lambda x: x[0] if isinstance(x, jax.core.Tracer) else 1 - x[0], None),
    ],
)
@pytest.mark.quick
def test_what_a_trace_would_change_is_refused(functions):
    with pytest.raises(TypeError, match=r"on_host\(\)"):
        jade.minimize(jade.Problem(functions[0], UNIT, functions[1]), 0, **QUICK)


def test_a_trace_that_another_function_gave_before_is_checked_too():
    def two_faced(x):
        return x[0] if isinstance(x, jax.core.Tracer) else 1 - x[0]

    TracedModel(jade.Problem(lambda x: x[0], UNIT), ())
    with pytest.raises(TypeError, match="plain call"):
        TracedModel(jade.Problem(two_faced, UNIT), ())


def test_the_front_calls_such_a_function_as_it_is():
    assert differential_evolution(guarded, [(0, 1)], rng=0).fun == pytest.approx(1)


@pytest.mark.parametrize(
    ("objective", "args"),
    [
        (lambda x: x[2], ()),
        (lambda x: x[-3], ()),
        (lambda x: jnp.sqrt(x)[np.array([0, 2])].sum(), ()),
        (lambda x: jnp.outer(x, x)[:, 5].sum(), ()),
        (jax.jit(lambda x: x[2]), ()),
        (lambda x, k: x[k], (2,)),
    ],
)
def test_an_index_out_of_range_is_an_error(objective, args):
    problem = jade.Problem(objective, jade.Real([0, 0], 1))
    if args:
        TracedModel(problem, (1,))
    with pytest.raises(ValueError, match="out of bounds for an axis of size 2"):
        jade.minimize(problem, 0, args=args)


@dataclass
class Duty:
    load: float

    def __call__(self, x):
        return (x[0] - self.load) ** 2


LOADS = {"now": 2.0}


def of_a_global(x):
    return (x[0] - LOADS["now"]) ** 2


def changing_models():
    """A function, its args, and how to make its optimum 5."""
    duty, callee, table, space = Duty(2.0), Duty(2.0), np.array([2.0]), SimpleNamespace(load=2.0)
    yield lambda x, duty: (x[0] - duty.load) ** 2, (duty,), lambda: vars(duty).update(load=5.0)
    yield callee, (), lambda: vars(callee).update(load=5.0)
    yield lambda x: jnp.sum((x - table) ** 2), (), lambda: table.fill(5.0)
    yield of_a_global, (), lambda: LOADS.update(now=5.0)
    partial = functools.partial(lambda held, x: (x[0] - held.load) ** 2, space)
    yield partial, (), lambda: vars(space).update(load=5.0)
    np.savetxt("load.txt", [2.0])
    yield lambda x: (x[0] - np.loadtxt("load.txt")) ** 2, (), lambda: np.savetxt("load.txt", [5.0])


def test_a_model_that_has_changed_is_solved_as_it_is_now():
    for function, args, change in changing_models():
        problem = jade.Problem(function, jade.Real([0.0], 9))
        assert jade.minimize(problem, 0, args=args, **QUICK).x == pytest.approx(2, abs=1e-4)
        with compilations() as seen:
            jade.minimize(problem, 1, args=args, **QUICK)
        change()
        assert jade.minimize(problem, 0, args=args, **QUICK).x == pytest.approx(5, abs=1e-4)
        assert not seen


def test_a_callback_that_is_made_anew_is_the_one_that_is_called():
    def solve(load):
        def objective(x):
            shifted = functools.partial(lambda load, x: np.square(x[..., 0] - load), load)
            return jax.pure_callback(shifted, x[0], x, vmap_method="expand_dims")

        return jade.minimize(jade.Problem(objective, jade.Real([0.0], 9)), 0, **QUICK).x[0]

    assert [solve(2), solve(5)] == pytest.approx([2, 5], abs=1e-4)


def test_a_whole_number_in_args_may_be_a_slice_or_a_shape():
    problem = jade.Problem(lambda x, n: x[:n].sum() + jnp.ones(n).sum(), jade.Real([1] * 3, 1))
    assert [jade.minimize(problem, 0, args=(n,), **QUICK).fun for n in (1, 2, 1)] == [2, 4, 2]


def writes(x):
    x[0] = 1
    return x.sum()


@pytest.mark.parametrize(
    ("objective", "advice"),
    [
        (lambda x: {0: 1.0, 1: 2.0}[x[0]], "dict"),
        (lambda x: np.arange(2.0)[x[0].astype(int)], "NumPy table"),
        (lambda x: [1.0, 2.0][x[0].astype(int)], "list index"),
        (writes, r"x\.at\[i\]\.set"),
    ],
)
def test_the_advice_fits(objective, advice):
    with pytest.raises(TypeError, match=f"{advice}.*on_host"):
        jade.minimize(jade.Problem(objective, jade.Integer([0], 1)), 0)


def test_one_numpy_array_serves_both_precisions():
    centre = np.array([0.25, 0.5])

    def objective(x):
        return jnp.sum((x - centre) ** 2)

    with jax.enable_x64(False):
        for _ in range(2):
            found = differential_evolution(objective, [(0, 1)] * 2, rng=0, polish=False)
            result = jade.minimize(jade.Problem(objective, jade.Real([0, 0], 1)), 0, **QUICK)
            np.testing.assert_allclose([found.x, result.x], [centre] * 2, atol=1e-3)


def test_programs_of_functions_that_are_gone_are_let_go(monkeypatch):
    monkeypatch.setattr(kept, "MOST_ORPHANS", 2)
    monkeypatch.setattr(kept, "DROPS_PER_COLLECTION", 3)

    def solve(shift):
        jade.minimize(jade.Problem(lambda x: x[0] + shift, UNIT), 0, **QUICK)
        return len(jax.devices()[0].client.live_executables())

    counts = [solve(float(shift)) for shift in range(10, 19)]
    assert min(counts[-3:]) <= min(counts[-6:-3]) + 1


def random_case(rng):
    """A space of every kind of domain, and a model with steps, holes and named constraints."""
    domains = {
        "real": jade.Real(-2, 3),
        "many": jade.Real([0.5, 1], [2, 1]),
        "log": jade.Real(1e-3, 10, log=True),
        "stepped": jade.Real(0.1, 2, step=0.3),
        "whole": jade.Integer(-2, 4),
        "stock": jade.Choice([0.4, 2.5, 1], shape=2),
        "row": jade.Choice({"a": {"k": 1.0}, "b": {"k": -0.5}}),
    }
    space = {str(name): domains[name] for name in rng.choice(list(domains), 3, replace=False)}
    a, b, equality = rng.normal(), rng.normal(size=2), rng.random() < 0.4

    def model(x):
        v = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])
        fun = jnp.sum((v - a) ** 2) + jnp.sqrt(v[0] + 1.5) + jnp.where(v[1] > 1, 0.3, 0)
        return (
            fun,
            {"sum": b[0] - v.sum(), "each": v[:2] - 2 - b},
            v[2] - v[0] if equality else None,
        )

    return jade.Problem.from_model(model, space)


@pytest.mark.parametrize("seed", range(12))
def test_a_result_equals_a_plain_call(seed):
    problem = random_case(np.random.default_rng(seed))
    solver = [jade.ADE(), jade.DE(), jade.ADE.paper()][seed % 3]
    driver, options = seed // 3, {"solver": solver, "max_evaluations": 400}
    if driver == 0:
        result = jade.minimize(problem, seed, runs=2, **options).best
    elif driver == 1:
        result = jax.jit(lambda key: jade.minimize(problem, key, **options))(seed)
    elif driver == 2:
        result = jade.minimize(problem.on_host(), seed, **options)
    else:
        outside, values = jade.Problem.external(problem.space), jax.jit(jax.vmap(problem.evaluate))
        first = values(solver.sample(outside, seed))
        state = solver.init(outside, seed, max_evaluations=400, values=first)
        state = ask_and_tell(solver.ask, solver.tell, outside, state, values, 400)
        result = solver.result(outside, state)
    plain = problem.evaluate(result.x)
    found = (result.fun, result.inequality, result.equality)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-13, atol=1e-14)
    excess = [*map(np.max, jax.tree.leaves(plain[1])), abs(plain[2] or 0) - 1e-6]
    assert result.feasible == (max(excess) <= 0) or abs(max(excess)) < 1e-14
    assert result.nfev <= 400


SPHERE = {
    "pair": lambda h: jnp.stack([h, -2 * h]),
    "abs": lambda h: jnp.stack([abs(h), -1.0]),
    "square": lambda h: jnp.stack([h**2, -1.0]),
}


@pytest.mark.parametrize("form", range(3), ids=SPHERE)
def test_an_equality_written_as_inequalities(form):
    result = jade.minimize(ON_THE_SPHERE, 0, args=(form,), runs=6)
    # Only h = 0 to the last bit is feasible, and about one run in a hundred never meets that.
    assert result.feasible.sum() >= 4
    np.testing.assert_allclose(result.fun[result.feasible], -(14**0.5), rtol=1e-6)


ON_THE_SPHERE = jade.Problem(
    lambda x, form: x @ np.arange(1.0, 4),
    jade.Real([-2] * 3, 2),
    lambda x, form: jax.lax.switch(form, list(SPHERE.values()), x @ x - 1),
)
