"""One model of many shapes of front, chosen by `args`, so that these tests compile it once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_bits, compilations, stored_result

import jade

BULGING, CONCAVE, PIECES, POINT, NOWHERE, FAILING, SUNK = range(7)


def model(x, kind, units):
    """The fronts are arcs of unit circles, apart from that which is a point."""
    a, b = x["a"], x["b"]
    inside = (a - 1) ** 2 + (b - 1) ** 2 - 1
    outside, notch = 1 - a * a - b * b, 0.2**2 - (a - b) ** 2
    kinds = [kind == k for k in (CONCAVE, PIECES, POINT, NOWHERE)]
    g = jnp.select(kinds, [outside, outside, -1.0, 1 + a + b], inside)
    bowl = (a - 0.5) ** 2 + (b - 0.5) ** 2 * np.array([1, 3])
    cost, mass = jnp.where(kind == POINT, bowl, jnp.stack([a, b]))
    cost = jnp.where((kind == FAILING) & (a + b > 1.5), jnp.nan, cost) - 1000 * (kind == SUNK)
    limits = {"arc": g, "notch": jnp.where(kind == PIECES, notch, -1.0)}
    return {"cost": cost * units, "mass": mass / units}, limits


PROBLEM = jade.Problem.from_model(model, {"a": jade.Real(0, 1.2), "b": jade.Real(0, 1.2)})


def solve(kind, key=0, units=1.0, budget=8000, **more):
    call = {"points": 30, "args": (kind, units), "max_evaluations": budget}
    return jax.device_get(jade.pareto(PROBLEM, key, **call, **more))


def pairs(front):
    return np.stack([front.fun["cost"], front.fun["mass"]], axis=1)[front.mask]


@pytest.mark.parametrize("kind", range(6))
def test_marked_points_are_feasible_true_distinct_and_undominated(kind):
    for key, budget in enumerate([1, 7, 64, 150, 700, 2500, 8000]):
        front = solve(kind, key, budget=budget)
        assert 0 < front.nfev <= budget
        true, limits = jax.vmap(lambda x: model(x, kind, 1.0))(front.x)
        np.testing.assert_allclose(front.fun["cost"], true["cost"], rtol=1e-14)
        np.testing.assert_allclose(front.inequality["arc"], limits["arc"], atol=1e-14)
        holds = (front.inequality["arc"] <= 0) & (front.inequality["notch"] <= 0)
        assert (front.feasible == holds & np.isfinite(true["cost"])).all()
        assert front.feasible[front.mask].all() and front.mask.any() == front.feasible.any()
        fun = pairs(front)
        assert (fun[:, None] <= fun[None]).all(axis=2).sum() == len(fun)


@pytest.mark.parametrize(("kind", "centre"), [(BULGING, 1), (CONCAVE, 0), (FAILING, 1)])
@pytest.mark.parametrize("units", [1.0, 1e7])
@pytest.mark.quick
def test_points_are_on_the_front_evenly_and_to_its_ends(kind, centre, units):
    front = solve(kind, units=units)
    fun = pairs(front) * [1 / units, units]
    assert front.mask.all() and front.converged.all() and front.message.startswith("Converged")
    assert abs(np.hypot(*(fun - centre).T) - 1).max() < 1e-6
    np.testing.assert_allclose(fun[[0, -1]], [[0, 1], [1, 0]], atol=1e-3)
    gaps = np.hypot(*np.diff(fun, axis=0).T)
    assert gaps.max() < 2.2 * gaps.mean() and gaps.min() > gaps.mean() / 3
    assert (front.failed > 0) == (kind == FAILING)
    slope = (fun[1:-1, 1] - centre) / (fun[1:-1, 0] - centre)
    np.testing.assert_allclose(front.exchange["mass"][1:-1], slope * units**2, rtol=1e-3)


def test_an_objective_far_below_zero_ends_no_local_solve_early():
    front = solve(SUNK)
    assert front.converged.all() and abs(np.hypot(*(pairs(front) - [-999, 1]).T) - 1).max() < 1e-6


def test_a_front_in_pieces_and_one_that_is_a_point():
    lean = np.diff(pairs(solve(PIECES)))
    assert min((lean > 0).sum(), (lean < 0).sum()) >= 12 and abs(lean).min() >= 0.2 - 1e-12
    front = solve(POINT)
    assert front.mask.sum() == 1 and "no trade-off" in front.message
    np.testing.assert_allclose([front.x["a"], front.x["b"]], 0.5, atol=1e-5)


def test_doubts_are_spoken():
    front = solve(NOWHERE)
    assert front.status == jade.Status.INFEASIBLE and "No feasible point" in repr(front)
    (row,) = front.table()
    assert not row["feasible"] and row["arc"] == pytest.approx(1)
    assert solve(BULGING, budget=130).message.startswith("Doubtful")
    assert solve(BULGING, time_limit=0).status == jade.Status.UNFINISHED


def test_an_interrupted_solve_resumes_to_the_same_front():
    def interrupt(front):
        raise KeyboardInterrupt

    whole = solve(CONCAVE)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(CONCAVE, checkpoint="c.jade", progress=interrupt)
    assert caught.value.result.nfev == jade.load("c.jade").nfev < whole.nfev
    assert_same_bits(solve(CONCAVE, checkpoint="c.jade"), whole)
    with pytest.raises(ValueError, match="another solve"):
        solve(BULGING, checkpoint="c.jade")


@pytest.mark.unshifted
@pytest.mark.parametrize("version", [2, 3])
def test_the_checkpoint_of_a_release_resumes(version):
    stored = stored_result(f"format-{version}-front.jade", "c.jade")
    assert stored.status == jade.Status.UNFINISHED and stored.mask.any()
    front = solve(CONCAVE, checkpoint="c.jade")
    assert front.mask.all() and front.nfev > stored.nfev
    np.testing.assert_allclose(np.hypot(*pairs(front).T), 1, rtol=1e-6)


def test_it_compiles_once():
    solve(BULGING)
    with compilations() as seen:
        solve(PIECES, 5, 3.0, 999)
    assert not seen


def test_save_and_load():
    front = solve(BULGING)
    jade.save("f.jade", front)
    loaded = jade.load("f.jade")
    assert_same_bits(loaded, front)
    assert repr(loaded) == repr(front) and "knee" in repr(front)
    assert list(loaded.table()[0])[:4] == ["a", "b", "cost", "mass"]
    for damage in ({"mask": front.mask[:3]}, {"exchange": None}, {"status": np.int32(77)}):
        jade.save("f.jade", front._replace(**damage))
        with pytest.raises(ValueError, match="damaged"):
            jade.load("f.jade")


def test_under_jit_and_vmap_in_float32_with_three_objectives_and_an_equality():
    def sphere(key, radius):
        space = jade.Real(jnp.zeros(3), 3)
        problem = jade.Problem(lambda x: x, space, equality=lambda x: x @ x - radius**2)
        return jade.pareto(problem, key, points=20, max_evaluations=4000)

    with jax.enable_x64(False):
        radii = np.float32([1, 2])
        fronts = jax.device_get(jax.jit(jax.vmap(sphere))(np.arange(2), radii))
    assert fronts.fun.dtype == np.float32 and fronts.mask.sum(axis=1).min() >= 17
    unit = fronts.fun / radii[:, None, None]
    np.testing.assert_allclose(np.linalg.norm(unit, axis=2), 1, atol=1e-4)
    assert unit.min(axis=1).max() < 0.02 and unit.max(axis=1).min() > 0.9
    assert {row["front"] for row in fronts.table()} == {0, 1} and "2 cases" in repr(fronts)


def test_bad_calls_are_refused():
    single = jade.Problem(lambda x: x, jade.Real(0, 1))
    with pytest.raises(ValueError, match=r"jade\.minimize"):
        jade.pareto(single, 0)
    for several in (lambda x: {"a": x, "b": -x}, lambda x: jnp.stack([x, -x]), lambda x: [x, -x]):
        with pytest.raises(ValueError, match=r"jade\.pareto"):
            jade.minimize(jade.Problem(several, jade.Real(0, 1)), 0)
    for wrong in ({"points": 0}, {"points": 10**6}, {"max_evaluations": 0}, {"journal": "j.csv"}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            jade.pareto(PROBLEM, 0, args=(0, 1.0), **wrong)
    with pytest.raises(TypeError, match="no derivative"):
        jax.eval_shape(jax.grad(lambda u: jade.pareto(PROBLEM, 0, args=(0, u)).fun["cost"][0]), 1.0)
