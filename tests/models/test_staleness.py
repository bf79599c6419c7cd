"""Every call sees the model as it is now, and compiles only if that has changed."""

import functools
import importlib
import re
import sys
from pathlib import Path
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compilations

import jade
from jade.cli import main
from jade.compat import differential_evolution
from jade.drivers.compiling import Precompiled
from jade.models import TracedModel

SPACE = jade.Real([0.0], 9)
QUICK = {"solver": jade.DE(), "max_evaluations": 3000}
LOAD = 1.0


class Duty:
    def __init__(self):
        self.load = LOAD


def in_a_constructor(x):
    return jnp.square(x[0] - Duty().load)


def set_load(monkeypatch, value):
    monkeypatch.setitem(globals(), "LOAD", value)


def program(objective, *args):
    return TracedModel(jade.Problem(objective, SPACE), args).program


@pytest.fixture(params=["constructor", "module as a value", "relative import", "array"])
def changing(request, monkeypatch):
    """A function whose least value is at 1, and one that moves that to 3."""
    if request.param == "constructor":
        return in_a_constructor, lambda: set_load(monkeypatch, 3.0)
    if request.param == "array":
        table = np.array([1.0])
        return lambda x: jnp.square(x - table).sum(), lambda: table.fill(3)
    if request.param == "module as a value":
        data = ModuleType("data")
        data.load = 1.0

        def read(source):
            return source.load

        return lambda x: jnp.square(x[0] - read(data)), lambda: setattr(data, "load", 3.0)
    Path("plant").mkdir()
    Path("plant/data.py").write_text("load = 1.0")
    Path("plant/model.py").write_text(
        "import jax.numpy as jnp\n"
        "def cost(x):\n    from .data import load\n    return jnp.square(x[0] - load)"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    for name in ("plant", "plant.model", "plant.data"):
        request.addfinalizer(functools.partial(sys.modules.pop, name))
    data = importlib.import_module("plant.data")
    return importlib.import_module("plant.model").cost, lambda: setattr(data, "load", 3.0)


def test_minimize_optimality_and_the_scipy_interface_see_a_change(changing):
    objective, change = changing
    problem = jade.Problem(objective, jade.Real([4.0], 9))
    for load in (1, 3):
        result = jade.minimize(problem, 0, **QUICK)
        assert result.fun == pytest.approx((4 - load) ** 2, rel=1e-4)
        at_the_bound = result._replace(x=jnp.array([4.0]))
        assert jade.optimality(problem, at_the_bound).bounds == pytest.approx(-2 * (4 - load))
        found = differential_evolution(objective, [(0, 9)], rng=0, polish=False)
        assert found.x == pytest.approx(load, abs=1e-3)
        change()


def test_a_front_sees_a_change(monkeypatch):
    problem = jade.Problem(lambda x: jnp.stack([x[0], in_a_constructor(x)]), jade.Integer([0], 9))
    for load in (1.0, 3.0):
        set_load(monkeypatch, load)
        front = jade.pareto(problem, 0, points=5, max_evaluations=300)
        assert front.x[front.mask].max() == load


def test_the_command_sees_a_change_in_a_file_that_the_model_reads(capsys):
    Path("mine.py").write_text(
        "import jade, jax.numpy as jnp, numpy as np\n"
        "def cost(x): return jnp.square(x[0] - float(np.loadtxt('load.txt')))\n"
        "problem = jade.Problem(cost, jade.Real([4.0], 9))\n"
    )
    for load, least in (("1", 9), ("3", 1)):
        Path("load.txt").write_text(load)
        options = ["--solver", "de", "--max-evaluations", "3000", "--runs", "1", "--out", load]
        assert main(["solve", "mine.py", *options]) == 0
        found = re.search(r"objective ([\d.]+)", capsys.readouterr().out)
        assert float(found[1]) == pytest.approx(least, rel=1e-4)


def test_a_warm_call_traces_once_and_compiles_nothing():
    traces = []

    def objective(x, weight):
        traces.append(None)
        return weight * jnp.square(x[0] - 1)

    problem = jade.Problem(objective, SPACE)
    jade.minimize(problem, 0, args=(2.0,), **QUICK)
    traces.clear()
    with compilations() as seen:
        for weight in (3.0, np.float64(4), jax.device_put(np.array(5.0))):
            jade.minimize(problem, 1, args=(weight,), **QUICK)
    assert len(traces) == 3 and not seen


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    "call",
    [
        lambda f, x: f(x),
        lambda f, x: jax.lax.fori_loop(0, 2, lambda _, total: total + f(x), 0.0),
        lambda f, x: jax.lax.cond(x[0] > 0, lambda: f(x), lambda: x[0]),
        lambda f, x: jax.jit(lambda x: f(x))(x),
        lambda f, x: jax.lax.cond(x[0] > 0, lambda: jax.jit(lambda x: f(x))(x), lambda: x[0]),
        lambda f, x: jax.checkpoint(lambda x: f(x))(x),
    ],
)
def test_an_array_that_is_written_to_is_read_again(call, x64):
    def objective(x):
        return call(lambda x: (x * table).sum(), x)

    table = np.zeros(2000)
    with jax.enable_x64(x64):
        before = program(objective)
        table[1000] = 1
        assert program(objective) is not before


def test_a_function_under_jit_keeps_its_trace_until_jax_forgets_it(monkeypatch):
    compiled = jax.jit(lambda x: in_a_constructor(x))
    x = [np.zeros(1)]
    assert program(compiled)([], x)[0] == 1
    set_load(monkeypatch, 3.0)
    assert program(compiled)([], x)[0] == compiled(*x) == 1
    compiled.clear_cache()
    assert program(compiled)([], x)[0] == compiled(*x) == 9


@jax.custom_jvp
def pushed(x):
    return x


@jax.custom_vjp
def pulled(x):
    return x


pushed.defjvp(lambda x, tangent: (x[0], LOAD * tangent[0]))
pulled.defvjp(lambda x: (x, None), lambda _, cotangent: (LOAD * cotangent,))


@pytest.mark.parametrize("function", [pushed, pulled])
def test_a_change_that_only_a_derivative_rule_reads_is_seen(function, monkeypatch):
    before = program(lambda x: function(x[0]))
    assert program(lambda x: function(x[0])) is before
    set_load(monkeypatch, 3.0)
    assert program(lambda x: function(x[0])) is not before


def test_a_callback_that_is_made_anew_needs_a_program_only_if_it_holds_other_objects():
    def calling(log):
        return lambda x: jax.pure_callback(lambda x: log.append(x) or x[0], x[0], x)

    log = []
    assert program(calling(log)) is program(calling(log)) is not program(calling([]))


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: jax.lax.custom_root(lambda y: y - x[0], 1.0, lambda f, y: x[0], lambda g, y: y),
        lambda x: jax.debug.callback(lambda x: None, x) or x[0],
        lambda x: jax.nn.relu(x[0]) * jax.random.normal(jax.random.key(0)),
        lambda x: jnp.linalg.solve(jnp.eye(1) + x, x)[0],
    ],
)
def test_what_jax_makes_anew_in_each_trace_is_the_same_program(objective):
    assert program(objective) is program(objective)


def test_a_caught_error_is_refused_though_it_leaves_the_trace_of_another_model():
    def falls_back(x):
        try:
            return np.sum(np.asarray(x) ** 2)
        except TypeError:
            return x[0]

    program(lambda x: x[0])
    with pytest.raises(TypeError, match=r"passes x or args to NumPy.*on_host"):
        program(falls_back)


def test_a_traced_value_that_is_kept_gets_advice():
    table = functools.cache(lambda: 2 * jnp.ones(1))
    with pytest.raises(TypeError, match="keeps a traced value"):
        program(lambda x: x @ table())


def test_an_openmdao_model_is_sent_to_the_host():
    om = pytest.importorskip("openmdao.api")
    plant = om.Problem(reports=False)
    plant.model.add_subsystem("cost", om.ExecComp("f = (a - 3)**2"), promotes=["*"])
    plant.setup()

    def cost(x):
        plant.set_val("a", x[0])
        plant.run_model()
        return plant.get_val("f")[0]

    with pytest.raises(TypeError, match=r"on_host\(\)"):
        jade.minimize(jade.Problem(cost, SPACE), 0)


def test_a_setting_of_jax_that_changes_the_numbers_compiles_anew():
    def draw(key):
        return jax.random.uniform(key, (3,))

    def noisy(x):
        return x[0] + draw(jax.random.key(0)).sum()

    compiled = Precompiled(lambda key: draw(key))
    key = np.zeros(2, np.uint32)
    seen = set()
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            np.testing.assert_array_equal(compiled(key), draw(key))
            result = jade.minimize(jade.Problem(noisy, SPACE), 0, **QUICK)
            assert result.fun == pytest.approx(noisy(result.x))
            seen.add(float(noisy(np.zeros(1))))
    assert len(seen) == 2
