"""What the plots show, the knee, and progress in a notebook. The answers are made by hand."""

import builtins
import io
import sys

import jax
import numpy as np
import pytest
from helpers import finish, start_python

import jade
from jade.front import points_to_plot
from jade.reports.canvas import plain_text
from jade.reports.charts import chart_of
from jade.reports.designs import Designs
from jade.reports.legend import Entry, Legend
from jade.result import History
from jade.runtime import progress
from jade.support.trees import stack

Figure = pytest.importorskip("matplotlib.figure").Figure

AWKWARD = r"_$\frac$"  # matplotlib would hide it from a legend, and fail to read it as mathematics
T = np.linspace(0, 1, 21)


def result_of(values, feasible=True):
    nfev = 10 * np.arange(1, len(values) + 1)
    violation = np.full(len(values), 0.0 if feasible else 3.0)
    return jade.Result(
        x=np.zeros(1),
        fun=np.asarray(values[-1], float),
        feasible=np.asarray(feasible),
        violation=violation[-1],
        inequality=None,
        equality=None,
        nfev=nfev[-1],
        status=np.asarray(0),
        history=History(nfev, np.asarray(values, float), violation),
    )


def front_of(fun, count=None):
    """The first half of its rows have one option, and the others another."""
    rows = np.arange(len(jax.tree.leaves(fun)[0]))
    mask = rows < (len(rows) if count is None else count)
    options = (2 * rows >= len(rows)).astype(np.int32)[:, None]
    zero = np.asarray(0)
    return jade.Front(
        x=1.0 * options[:, 0],
        fun=fun,
        inequality=None,
        equality=None,
        feasible=mask,
        mask=mask,
        converged=mask,
        exchange=fun,
        nfev=zero,
        failed=zero,
        status=zero,
        advance=np.asarray(0.0),
        options=options,
        legend=Legend((Entry(AWKWARD, (), 1, b"\0", ("oak", "ash")),)),
    )


def drawn(thing, **options):
    axes = Figure().subplots()
    assert thing.plot(axes, **options) is axes
    return axes


def labels(legend):
    return [text.get_text() for text in legend.get_texts()]


def test_an_early_outlier_does_not_stretch_the_convergence_plot():
    axes = drawn(result_of([600, 30, 25, 22, 21.6]))
    low, high = axes.get_ylim()
    assert 15 < low < 21.6 and 30 < high < 60 and "600" in axes.get_ylabel()
    assert drawn(result_of([30, 25, 22, 21.6])).get_ylim()[1] < 32
    assert drawn(result_of(10.0 ** -np.arange(9))).get_yscale() == "log"
    assert "violation" in drawn(result_of([2, 1], feasible=False)).get_ylabel()


def test_runs_and_cases_are_drawn_after_loading():
    runs = stack(result_of([9, 8, last]) for last in (7, 5, 6))._replace(has_runs=True)
    jade.save("runs.jade", runs)
    median, answer = drawn(jade.load("runs.jade")).lines
    assert list(median.get_ydata()) == [9, 8, 6] and list(answer.get_ydata()) == [5]
    cases = stack([runs, runs._replace(feasible=~runs.feasible), runs._replace(fun=runs.fun + 1)])
    np.testing.assert_array_equal(drawn(cases).lines[0].get_ydata(), [5, np.nan, 6])
    assert drawn(stack([cases, cases])).collections[0].get_array().shape == (3, 2)


@pytest.mark.parametrize(
    ("second", "knee"),
    [
        ((1 - T) ** 2, 10),  # where the slope is -1
        ((1 - T) ** 3, 8),  # 1 - 1/√3 = 0.42
        (1 - T**2, 12),  # there is none, and the objectives are equal at 0.618
        (1 - T, 10),
        (np.maximum(1 - 2 * T, np.maximum(0.75 - T, 0.5 - T / 2)), 5),  # tied up to row 10
    ],
)
def test_the_knee_does_not_depend_on_units(second, knee):
    units = [(1, 0), (1e9, 0), (1 / 3e7, 0), (1.8, 32), (0.7, -1e3)]
    fronts = [front_of({"a": T, "b": scale * second + zero}) for scale, zero in units]
    assert [front.knee for front in fronts] == [knee] * len(units)
    assert list(stack(fronts).knee) == [knee] * len(units)


def test_the_knee_is_a_marked_row_and_can_be_traced():
    fun = np.stack([T, (1 - T) ** 2], axis=1)
    fronts = stack(front_of(fun, count) for count in (21, 11, 1, 0))
    assert list(jax.jit(jax.vmap(lambda front: front.knee))(fronts)) == [10, 5, 0, 0]


def test_a_front_shows_its_options_and_its_knee():
    front = front_of({AWKWARD: T, "b": (1 - T) ** 2}, count=20)
    jade.save("front.jade", front)
    axes = drawn(jade.load("front.jade"))
    assert labels(axes.get_legend()) == [f"{AWKWARD}: oak", f"{AWKWARD}: ash", "ends", "knee"]
    assert [list(dots.get_offsets()[:, 0]) for dots in axes.collections] == [[*T[:11]], [*T[11:20]]]
    assert axes.lines[-1].get_xdata() == T[front.knee]
    axes.figure.savefig(io.BytesIO(), format="svg")
    both = drawn(stack([front, front]), objectives=["b", 0])
    assert both.get_xlabel() == "b" and set(both.collections[0].get_array()) == {0, 1}
    assert drawn(front_of(front.fun, count=0)).get_title() == "no feasible point"
    with pytest.raises(ValueError, match="two or more of"):
        drawn(front, objectives=["b", "c"])


def test_four_objectives_have_parallel_coordinates():
    front = front_of({AWKWARD: T, "b": 5 - T, "c": 1e6 * T**2, "d": 0 * T})
    axes = drawn(front)
    assert [label.get_text() for label in axes.get_xticklabels()] == [AWKWARD, "b", "c", "d"]
    np.testing.assert_allclose(axes.lines[10].get_ydata(), [0.5, 0.5, 0.25, 0])
    assert axes.lines[10].get_color() != axes.lines[11].get_color()
    axes.figure.savefig(io.BytesIO(), format="svg")
    points_to_plot("", front).page().paint(figure := Figure())
    assert len(figure.axes) == 1 + 6


def chart(**parameters):
    load = parameters["load"]
    designs = Designs(
        title=AWKWARD,
        fun=load,
        feasible=load < 4,
        parameters=parameters,
        labels=[AWKWARD] * len(load),
        variables={"area": load, "fixed": np.ones(len(load))},
        choices={"steel": np.where(load < 3, "weak", "strong")},
        active={"stress": (load > 1) & (load < 4), "never": load < 0},
        violated={"stress": load >= 4},
    )
    with plain_text():
        chart_of(designs).paint(figure := Figure())
    return figure


def test_the_chart_of_one_parameter_marks_each_change():
    objective, _, bars = chart(load=np.array([5.0, 1, 3, 2, 4])).axes
    np.testing.assert_array_equal(objective.lines[0].get_ydata(), [1, 2, 3, np.nan, np.nan])
    assert [line.get_xdata()[0] for line in bars.lines] == [1.5, 2.5, 3.5]
    names = [label.get_text() for label in bars.get_yticklabels()]
    assert names == ["stress", "steel: weak", "steel: strong"]
    spans = [tuple(bar.get_paths()[0].get_extents().intervalx) for bar in bars.collections]
    assert spans == [(1.5, 3.5), (3.5, 5.5), (0.5, 2.5), (2.5, 3.5), (3.5, 5.5)]


def test_a_grid_has_maps_and_unrelated_cases_stand_side_by_side():
    load = np.array([1.0, 1, 3, 3, 5, 5])
    maps = {axes.get_title(): axes for axes in chart(load=load, span=np.tile([8.0, 9], 3)).axes}
    assert maps["objective"].collections[0].get_array().tolist() == [[1, 3, None]] * 2
    assert labels(maps["active constraints"].get_legend()) == ["none", "stress"]
    assert labels(maps["steel"].get_legend()) == ["weak", "strong"]
    figure = chart(load=load, span=np.arange(6.0))
    assert [label.get_text() for label in figure.axes[-1].get_xticklabels()] == [AWKWARD] * 6
    figure.savefig(io.BytesIO(), format="svg")
    assert chart(load=np.array([1, np.inf])).axes[-1].get_xlabel() == "case"


def test_jade_loads_no_plotting_library():
    code = "import jade, sys; jade.minimize, jade.pareto; assert 'matplotlib' not in sys.modules"
    assert finish(start_python("-c", code)).returncode == 0


def test_progress_shows_in_a_notebook_without_widgets(monkeypatch, capsys):
    monkeypatch.setattr(builtins, "get_ipython", type("ZMQInteractiveShell", (), {}), raising=False)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    with progress.watching(budget=40) as watch:
        watch(result_of([30, 21.6])._replace(status=np.asarray(jade.Status.UNFINISHED)))
        assert capsys.readouterr().err.endswith("\r[############............]  50%  best 21.6")
