"""Models on the host that bring their own Jacobian."""

import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import ROOT, assert_same_bits

import jade
from jade.core.parts import Derivatives
from jade.models import HostModel
from jade.models.host.derivative_request import DerivativeRequest
from jade.models.host.jacobian_file import JacobianFile
from jade.models.values import Several

pytestmark = pytest.mark.filterwarnings("error:the jacobian disagrees")

SPACE = jade.Real([0.1, 0.1], 4)


class Strut:
    """The least of x₀² + 4x₁² with x₀x₁ ≥ 2 is 8, at (2, 1), where the multiplier is 4."""

    def __init__(self, fault=None):
        self.calls = []
        self.adjoints = []
        self.fault = fault or (lambda strut, x: None)

    def __call__(self, x):
        self.calls.append(tuple(x))
        return x[0] ** 2 + 4 * x[1] ** 2, {"area": 2 - x[0] * x[1]}

    def jacobian(self, x):
        self.adjoints.append(tuple(x))
        return self.fault(self, x) or ([2 * x[0], 8 * x[1]], {"area": -x[::-1]})

    def problem(self, **host):
        return jade.Problem.from_model(self, SPACE).on_host(jacobian=self.jacobian, **host)

    def solve(self, host=None, **options):
        return jade.minimize(self.problem(**host or {}), 0, **{"max_evaluations": 150} | options)


def request_at(problem, point):
    model = HostModel(problem, (), remembers=True)
    point = np.asarray(point, model.box.lower.dtype)
    wanted = Derivatives(point, model.evaluate(point)[:, 0])
    return DerivativeRequest(model, wanted, model.constraints, room=1000)


@pytest.mark.core
def test_a_jacobian_replaces_differences_and_is_charged_as_they_are():
    strut = Strut()
    result = strut.solve()
    assert result.fun == pytest.approx(8, rel=1e-12) and result.converged
    assert result.nfev == len(strut.calls) + 2 * len(strut.adjoints) <= 150
    assert len(set(strut.adjoints)) == len(strut.adjoints) > 2
    with ThreadPoolExecutor(2) as pool:
        assert_same_bits(Strut().solve({"executor": pool, "workers": 1}), result)

    strut = Strut()
    assert jade.optimality(strut.problem(), result).inequality["area"] == pytest.approx(4)
    assert len(strut.adjoints) == 1 and len(strut.calls) == 4


def test_init_and_step_use_it():
    strut = Strut()
    solver = jade.ADE()
    state = solver.step(strut.problem(), solver.init(strut.problem(), 0, max_evaluations=150))
    assert solver.result(strut.problem(), state).fun == pytest.approx(8) and strut.adjoints


@pytest.mark.parametrize("kind", ["raises", "nan", "infinite entry"])
def test_differences_stand_in_for_a_jacobian_that_fails(kind):
    def fault(strut, x):
        if len(strut.adjoints) % 2 == 0:
            return None
        if kind == "raises":
            raise ArithmeticError
        return np.nan if kind == "nan" else ([np.inf, 1], {"area": x})

    strut = Strut(fault)
    result = strut.solve({"failures": ArithmeticError})
    assert result.fun == pytest.approx(8, rel=1e-9)
    assert result.failed == (len(strut.adjoints) + 1) // 2
    assert result.nfev == len(strut.calls) + 2 * (len(strut.adjoints) // 2) <= 150


def crash_at(count):
    def fault(strut, x):
        if len(strut.adjoints) == count:
            raise OSError("licence")

    return fault


def test_a_journal_keeps_jacobians_until_the_function_changes():
    whole = Strut()
    unbroken = whole.solve()
    with pytest.raises(OSError, match="licence"):
        Strut(crash_at(5)).solve(journal="j.csv")
    beside = Path("j.csv.jacobians")
    beside.write_bytes(beside.read_bytes()[:-3])  # the fourth is cut
    resumed = Strut()
    assert_same_bits(resumed.solve(journal="j.csv"), unbroken)
    assert resumed.adjoints == whole.adjoints[2:]  # the third is a check

    edited = Strut(lambda strut, x: ([2 * x[0], 8.0001 * x[1]], {"area": -x[::-1]}))
    edited.solve(journal="j.csv")
    assert edited.adjoints[1] == whole.adjoints[0]
    beside.write_text("notes")
    with pytest.raises(ValueError, match="is not Jade's"):
        Strut().solve(journal="j.csv")


def test_jacobians_of_format_1_are_read():
    for suffix in ("", ".jacobians"):
        shutil.copy(ROOT / f"tests/data/jacobians-1.csv{suffix}", f"j.csv{suffix}")
    points = np.loadtxt("j.csv", delimiter=",", skiprows=1, usecols=(0, 1), encoding="utf-8-sig")
    model = HostModel(Strut().problem(), (), remembers=True)
    model.evaluate(points[0])
    JacobianFile(Path("j.csv"), model, {point.tobytes() for point in points})
    assert len(model.jacobians.stored) == 8
    for key, matrix in model.jacobians.stored.items():
        a, b = np.frombuffer(key)
        np.testing.assert_array_equal(matrix, [[2 * a, 8 * b], [-b, -a]])

    original = Path("j.csv").read_bytes()
    assert Strut().solve(journal="j.csv").fun == pytest.approx(8)
    assert Path("j.csv").read_bytes().startswith(original)


def test_a_checkpoint_resumes_within_a_request_for_derivatives():
    class Crashing(Strut):
        def __call__(self, x):
            if len(self.calls) == self.last:
                raise OSError("licence")
            return super().__call__(x)

    def fails_above_the_diagonal(strut, x):
        return np.nan if x[1] > x[0] else None

    def solve(last, **options):
        strut = Crashing(fails_above_the_diagonal)
        strut.last = last
        return strut.solve(x0=np.array([1.3, 1.6]), **options)

    unbroken = solve(None)
    assert unbroken.failed > 0
    for last in range(4, 8):
        with pytest.raises(OSError, match="licence"):
            solve(last, checkpoint=f"{last}.jade")
        assert_same_bits(solve(None, checkpoint=f"{last}.jade"), unbroken)


def test_sixty_variables_in_two_hundred_calls():
    """A sizing problem, and a quadratic whose curvatures span three decades."""
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.full(60, 0.3), 30)
    mass = rng.uniform(1, 10, 60)
    turn = np.linalg.qr(rng.normal(size=(60, 60)))[0]
    bowl = turn * np.logspace(0, 3, 60) @ turn.T / 100
    rows = rng.normal(size=(30, 60))
    kinds = [
        (lambda x: (mass @ x, shares @ (1 / x) - 1), lambda x: (mass.copy(), -shares / x**2)),
        (
            lambda x: (1 + (x - mass) @ bowl @ (x - mass), rows @ (x - 5) - 1),
            lambda x: (2 * bowl @ (x - mass), rows),
        ),
    ]
    for model, jacobian in kinds:
        limits = {
            "type": "ineq",
            "fun": lambda x, model=model: -model(x)[1],
            "jac": lambda x, jacobian=jacobian: -jacobian(x)[1],
        }
        best = scipy.optimize.minimize(
            lambda x, model=model, jacobian=jacobian: (model(x)[0], jacobian(x)[0]),
            np.ones(60),
            jac=True,
            bounds=[(0.1, 10)] * 60,
            constraints=limits,
            method="SLSQP",
            options={"ftol": 1e-10, "maxiter": 500},
        )
        calls = []
        problem = jade.Problem.from_model(
            lambda x, model=model, calls=calls: calls.append(x) or model(x),
            jade.Real([0.1] * 60, 10),
        )
        problem = problem.on_host(jacobian=jacobian)
        result = jade.minimize(problem, 0, target=best.fun * (1 + 1e-5))
        assert result.status == jade.Status.TARGET_REACHED and len(calls) <= 200


def test_a_large_model_gets_weighted_sums_of_a_sparse_jacobian():
    centre = np.linspace(0, 2, 400)
    problem = jade.Problem(
        lambda x: np.sum((x - centre) ** 2), jade.Real([0] * 400, 3), lambda x: x[::100] - 0.25
    )
    rows = scipy.sparse.eye_array(400, format="csr")[::100]
    problem = problem.on_host(jacobian=lambda x: (2 * (x - centre), rows))
    best = np.sum(np.maximum(centre[::100] - 0.25, 0) ** 2)
    result = jade.minimize(problem, 0, solver=jade.Local(), target=best * 1.001)
    assert result.status == jade.Status.TARGET_REACHED


def test_a_front():
    adjoints = []

    def jacobian(x):
        adjoints.append(x)
        return [2 * (x - 1), 2 * (x - 3)]

    problem = jade.Problem(lambda x: [np.sum((x - 1) ** 2), np.sum((x - 3) ** 2)], SPACE)
    front = jade.pareto(problem.on_host(jacobian=jacobian), 0, points=6, max_evaluations=600)
    assert adjoints and front.nfev <= 600
    np.testing.assert_allclose(front.x[:, 0], front.x[:, 1], atol=1e-5)


def tree_model(x):
    size = x["rate"] * jnp.sum(x["sizes"][0] ** 2) + x["count"] * x["sizes"][1]
    limits = {"grid": jnp.outer(x["sizes"][0], x["sizes"][0]) * x["rate"], "b": [x["rate"] ** 2]}
    return size, limits, jnp.log(x["rate"]) * x["sizes"][1] * x["steel"]["yield"]


TREE = {
    "rate": jade.Real(1e-3, 10, log=True),
    "sizes": (jade.Real([0, 0], 4), jade.Real(1, 2)),
    "count": jade.Integer(1, 5),
    "steel": jade.Choice({"mild": {"yield": 2.0}, "hard": {"yield": 3.0}}),
}


def test_what_jax_jacobian_gives_is_read_by_search_coordinates():
    problem = jade.Problem.from_model(tree_model, TREE)
    traced = jade.models.TracedModel(problem, ())
    point = traced.box.scattered(1)[:, 0]
    expected = jax.jit(traced.jacobian)(point)
    whole = jax.jit(jax.jacobian(tree_model))

    def without_the_discrete(x):
        def is_x(node):
            return isinstance(node, dict) and "rate" in node

        return jax.tree.map(lambda x: {k: x[k] for k in ("rate", "sizes")}, whole(x), is_leaf=is_x)

    problem = jade.Problem.from_model(jax.jit(tree_model), TREE)
    for jacobian in (whole, without_the_discrete):
        found = request_at(problem.on_host(jacobian=jacobian), point).finish()
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_list_of_objectives_has_a_list_of_gradients():
    space = {"a": jade.Real(0, 1), "b": jade.Real(0, 1)}
    problem = jade.Problem(lambda x: [x["a"] + 2 * x["b"], 3 * x["a"]], space)
    problem = problem.on_host(jacobian=lambda x: [{"a": 1, "b": 2}, {"a": 3, "b": 0}])
    assert request_at(Several(problem), [0.5, 0.5]).finish().tolist() == [[1, 2], [3, 0]]


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, "a tuple with the derivatives of the objective and the inequality"),
        (np.ones((2, 2)), r"got an array of shape \(2, 2\)"),
        ((np.ones(3), {"area": np.ones(2)}), r"the objective by x with shape \(2,\), got \(3,\)"),
        ((np.ones(2), {"area": np.ones((2, 2))}), r"area by x with shape \(2,\), got \(2, 2\)"),
        ((np.ones(2), {"aera": np.ones(2)}), "no derivative of area by x"),
        ((np.ones(2), np.ones(2)), "the inequality in the form"),
        ((["a", "b"], {"area": np.ones(2)}), "real numbers"),
    ],
)
def test_a_jacobian_of_the_wrong_form_is_refused_by_name(returned, message):
    problem = jade.Problem.from_model(Strut(), SPACE).on_host(jacobian=lambda x: returned)
    with pytest.raises(ValueError, match=f"^jacobian .*{message}"):
        request_at(problem, [1, 1]).finish()


def test_a_wrong_jacobian_is_warned_of_once_even_if_it_is_right_at_x0():
    strut = Strut(lambda strut, x: ([2 * x[0], 8 * x[1]], {"area": -x}))
    with pytest.warns(UserWarning, match="disagrees .* gives area a slope") as caught:
        strut.solve(x0=np.array([1.5, 1.5]), max_evaluations=60)
    assert len(caught) == 1


def is_doubted(model, jacobian, point):
    problem = jade.Problem.from_model(model, jade.Real([-2] * len(point), 2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        request_at(problem.on_host(jacobian=jacobian), point).finish()
    return any("disagrees" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("x64", [True, False])
def test_only_a_wrong_jacobian_is_doubted(x64):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(20, 6))

    def values(x):
        return 3 + np.sin(rows @ x)

    def slopes(x):
        return np.cos(rows @ x)[:, None] * rows

    def doubted(f, df, point):
        return is_doubted(lambda x: (f(x)[0], f(x)[1:]), lambda x: (df(x)[0], df(x)[1:]), point)

    def with_one_entry_wrong(x):
        return slopes(x) + 0.3 * np.outer(np.arange(20) == 7, np.arange(6) == 2)

    with jax.enable_x64(x64):
        for _ in range(6):
            point = rng.uniform(-2.3, 2.3, 6).clip(-2, 2).astype(np.float32)
            level = 10 ** rng.uniform(-9, -2)
            kink = point + rng.choice([0, level], 6)
            right = [
                (values, slopes),
                (lambda x, a=level: values(x) + a * rng.normal(size=20), slopes),
                (lambda x, a=level: np.round(values(x) / a) * a, slopes),
                (lambda x, a=level: values(x) + a * np.sin(1e5 * x.sum()), slopes),
                (lambda x, k=kink: rows @ abs(x - k), lambda x, k=kink: rows * np.sign(x - k)),
            ]
            assert not any(doubted(f, df, point) for f, df in right)
            assert doubted(values, lambda x: 1.05 * slopes(x), point)
            assert doubted(values, with_one_entry_wrong, point)
            assert doubted(lambda x: values(x).round(8), lambda x: -slopes(x), point)
