"""`JadeDriver`, against the real OpenMDAO."""

import numpy as np
import pytest
from helpers import finish, start_python

import jade

om = pytest.importorskip("openmdao.api")

from jade.compat.openmdao import JadeDriver  # noqa: E402
from jade.compat.openmdao_totals import has_totals  # noqa: E402

pytestmark = [
    pytest.mark.filterwarnings("error:the jacobian disagrees"),
    pytest.mark.filterwarnings("ignore:invalid value", "ignore:The following groups"),
]


class Discipline(om.ExplicitComponent):
    """The second of Sellar's two."""

    def initialize(self):
        self.options.declare("partials", True)
        self.options.declare("fails", None)

    def setup(self):
        self.add_input("z", np.zeros(2))
        self.add_input("y1")
        self.add_output("y2")
        if self.options["partials"]:
            self.declare_partials("*", "*", method="cs")

    def compute(self, inputs, outputs):
        outputs["y2"] = inputs["y1"] ** 0.5 + inputs["z"].sum()
        if self.options["fails"] and inputs["z"][1] > 4:
            outputs["y2"] = np.nan
            if self.options["fails"] == "raises":
                raise om.AnalysisError("the mesh has failed")


def sellar(driver, linear_solver=True, **discipline):
    problem = om.Problem(driver=driver, reports=False)
    model = problem.model
    z = np.array([5.0, 2.0])
    cycle = model.add_subsystem("cycle", om.Group(), promotes=["*"])
    first = om.ExecComp("y1 = z[0]**2 + z[1] + x - 0.2*y2", z=z)
    cycle.add_subsystem("first", first, promotes=["*"])
    cycle.add_subsystem("second", Discipline(**discipline), promotes=["*"])
    cycle.nonlinear_solver = om.NonlinearBlockGS(iprint=-1, maxiter=40, atol=1e-12, rtol=1e-14)
    if linear_solver:
        cycle.linear_solver = om.DirectSolver()
    cost = om.ExecComp("f = x**2 + z[1] + y1 + exp(-y2)", z=z)
    model.add_subsystem("cost", cost, promotes=["*"])
    model.set_input_defaults("z", z)
    model.add_design_var("z", lower=[-10, 0], upper=10)
    model.add_design_var("x", lower=0, upper=10)
    model.add_objective("f")
    model.add_constraint("y1", lower=3.16)
    model.add_constraint("y2", upper=24)
    problem.setup()
    return problem


def test_sellar_by_changing_only_the_driver():
    problem = sellar(driver := JadeDriver(max_evaluations=200))
    result = problem.run_driver()
    assert result.success and result.exit_status == "SUCCESS" and result.deriv_evals > 0
    assert problem["f"] == pytest.approx(3.18339, abs=1e-5)
    np.testing.assert_array_equal(problem["z"], driver.jade_result.x["z"])


def test_a_recorder_gets_every_run_from_the_start_to_the_answer():
    problem = sellar(driver := JadeDriver(max_evaluations=25))
    driver.add_recorder(om.SqliteRecorder("./cases.sql"))
    driver.recording_options["record_derivatives"] = True
    result = problem.run_driver()
    problem.cleanup()
    cases = om.CaseReader("cases.sql").get_cases("driver")
    assert len(cases) == result.iter_count == result.model_evals
    assert cases[0]["z"].tolist() == [5, 2] and cases[-1]["f"] == problem["f"]
    assert any(case.derivatives for case in cases)


@pytest.mark.parametrize("fails", ["raises", "nan"])
def test_a_failure_is_a_failed_point_and_does_not_spoil_the_next(fails):
    problem = sellar(driver := JadeDriver(), fails=fails)
    driver.options["max_evaluations"] = 100
    problem["z"] = [5, 6]
    assert problem.run_driver().success and problem["f"] < 4.14  # the worse of its two optima
    assert 0 < driver.jade_result.failed < driver.jade_result.nfev


def test_totals_are_used_only_where_they_would_be_right():
    def found(problem):
        problem.final_setup()
        return has_totals(problem.model, problem.driver._designvars, problem.driver._responses)

    assert found(sellar(JadeDriver()))
    assert not found(sellar(JadeDriver(), partials=False))
    assert not found(sellar(JadeDriver(), linear_solver=False))
    switched_off = sellar(JadeDriver())
    switched_off.setup(derivatives=False)
    assert not found(switched_off)
    approximated = sellar(JadeDriver(), partials=False, linear_solver=False)
    approximated.model.approx_totals()
    assert found(approximated)


def plate(driver):
    """Maximise −|a − 300 cm|² − (t − 350 K)², for three of four lengths and a temperature.

    With a₀ + a₁ = 4 m, a₀ − a₁ in [0.5 m, 1 m] and a₃ ≤ 2.5 m, they are 2.25, 1.75 and 2.5 m.
    """
    problem = om.Problem(driver=driver, reports=False)
    model = problem.model
    a = {"val": np.full(4, 1.0), "units": "m"}
    formulas = ["gain = -sum((a - 3)**2) - (t - 350)**2 / 100", "b = 1*a", "sums = dot(m, a)"]
    m = np.array([[1.0, 1, 0, 0], [1, -1, 0, 0]])
    sums = {"val": np.zeros(2), "units": "m"}
    plate = om.ExecComp(formulas, a=a, b=a, m=m, sums=sums, t={"val": 300.0, "units": "K"})
    model.add_subsystem("plate", plate, promotes=["*"])
    model.add_design_var("a", indices=[0, 1, 3], lower=0, upper=500, units="cm", ref=-7, ref0=1)
    model.add_design_var("t", lower=0, upper=60, units="degC", scaler=0.1)
    model.add_objective("gain", scaler=-2, adder=5)
    model.add_constraint("sums", indices=[0], equals=4000, units="mm", ref=1000, linear=True)
    model.add_constraint("sums", indices=[1], lower=0.5, upper=1, scaler=-3, alias="gap")
    model.add_constraint("b", indices=[1, 3], lower=[1, -1e30], upper=[np.inf, 2.5], adder=2)
    problem.setup()
    return problem


def test_scaling_indices_units_aliases_and_every_kind_of_constraint():
    problem = plate(driver := JadeDriver(solver=jade.Local()))
    result = problem.run_driver()
    assert result.success and result.deriv_evals > 0
    np.testing.assert_allclose(problem["a"], [2.25, 1.75, 1, 2.5], rtol=1e-5)
    assert problem["t"] == pytest.approx(333.15)
    assert driver.jade_result.fun == pytest.approx(-2 * (problem["gain"][0] + 5))
    assert set(driver.jade_result.inequality) == {"gap.lower", "gap.upper", "b.lower", "b.upper"}


def test_an_answer_that_the_model_does_not_repeat_is_no_success():
    problem = sellar(JadeDriver(target=1e3))  # the first passes through the cycle reach that
    problem.model.cycle.nonlinear_solver = om.NonlinearRunOnce()
    with pytest.warns(om.DriverWarning, match="other values"):
        assert not problem.run_driver().success


def test_an_infeasible_end_is_no_success():
    problem = plate(JadeDriver(solver=jade.Local(), max_evaluations=1))
    with pytest.warns(om.DriverWarning, match="feasible"):
        assert not problem.run_driver().success


@pytest.mark.parametrize(
    ("bounds", "objectives", "message"),
    [({"lower": 0}, "y", "'x' lacks one"), ({"lower": 0, "upper": 2}, "yz", "2 objectives")],
)
def test_what_cannot_be_done_is_refused(bounds, objectives, message):
    problem = om.Problem(driver=JadeDriver(), reports=False)
    problem.model.add_subsystem("c", om.ExecComp(["y = x**2", "z = -x"]), promotes=["*"])
    problem.model.add_design_var("x", **bounds)
    for name in objectives:
        problem.model.add_objective(name)
    problem.setup()
    with pytest.raises((ValueError, RuntimeError), match=message):
        problem.run_driver()


def test_openmdao_is_imported_only_on_first_use():
    code = "import sys, jade.compat; assert 'openmdao' not in sys.modules"
    assert finish(start_python("-c", code)).returncode == 0
