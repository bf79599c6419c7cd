import json
import signal
from pathlib import Path

import pytest
from helpers import compilations, finish, killed_at_the_end, run_jade, start_python, wait_until

from jade.cli import main

DESIGN = """
import jade
print("loading")
space = {"[bold]=w": jade.Real(1, 5), "h": jade.Integer(1, 9)}
beam = jade.Problem(
    lambda x, load: x["[bold]=w"] + x["h"] ** 2,
    space,
    lambda x, load: {"strength": load - x["[bold]=w"], "height": x["h"] - 7},
)
"""


def fails(capsys, *arguments):
    assert main(list(arguments)) == 2
    captured = capsys.readouterr()
    assert not captured.out
    return captured.err


@pytest.fixture(autouse=True)
def no_lasting_settings(monkeypatch):
    for name in ("set_up", "cache_programs"):
        monkeypatch.setattr(f"jade.cli.machine.{name}", lambda: None)


def test_reproduce_meets_the_paper_and_then_runs_from_its_cache():
    done = run_jade("reproduce", "--solver", "paper", "--seed", 11, "--out", "out")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "6 of 6" in done.stdout and max(map(len, done.stdout.splitlines())) <= 80
    assert len(list(Path("out").glob("figure[4-9]-*.png"))) == 6
    assert len(Path("out/results.csv").read_text().splitlines()) == 181
    again = run_jade("reproduce", "spring", "--solver", "paper", "--seed", 11, "--json")
    first, second = json.loads(Path("out/results.json").read_text()), json.loads(again.stdout)
    assert first["problems"]["spring"] == second["problems"]["spring"]
    assert (second["format_version"], second["dtype"]) == (1, "float64")


@pytest.mark.quick
def test_reproduce_exits_1_on_a_miss(monkeypatch, capsys):
    monkeypatch.setattr("jade.studies.reproduce.budget", lambda problem: 500)
    assert main(["reproduce", "spring", "--solver", "paper", "--runs", "1"]) == 1
    assert "paper misses it" in capsys.readouterr().out


def test_solve_shows_margins_and_prices(capsys):
    Path("design.py").write_text(DESIGN, encoding="utf-8-sig", newline="\r\n")
    assert main(["solve", "design.py:beam", "--arg", "3", "--runs", "1"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["[bold]=w", "3"] in lines and ["height", "6", "slack", "0"] in lines
    assert next(line for line in lines if line[:1] == ["strength"])[2:] == ["active", "1"]
    assert ["loading"] not in lines and Path("jade-results/solve/convergence.png").exists()
    assert (
        main(["solve", "design.py", "--arg", "9", "--runs", "1", "--solver", "de", "--json"]) == 1
    )
    assert json.loads(capsys.readouterr().out)["best"]["violation"] == 4


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("x / undefined", "NameError"),
        ("x if x > 0 else -x", "on_host()"),
        ("x +* 2", "SyntaxError"),
    ],
)
def test_an_error_in_the_users_file_shows_their_line(capsys, body, message):
    code = (
        f"import jade\ndef f(x):\n    return {body}\nproblem = jade.Problem(f, jade.Real(0, 1))\n"
    )
    Path("faulty.py").write_text(code)
    with compilations() as seen:
        error = fails(capsys, "solve", "faulty.py")
    assert not seen
    assert 'faulty.py", line 3' in error and body in error and message in error
    assert error.count("File ") == 1


def test_ctrl_c_keeps_the_best_so_far():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job hands on "ignore"
    budget = ["--max-evaluations", 10**13, "--checkpoint", "run.jade"]
    process = start_python("-m", "jade", "solve", "spring", "--solver", "de", "--json", *budget)
    with killed_at_the_end(process):
        wait_until(Path("run.jade").exists, process)
        process.send_signal(signal.SIGINT)
        done = finish(process)
    assert done.returncode == 130 and "Traceback" not in done.stderr
    assert json.loads(done.stdout)["runs"][0]["status"] == "unfinished"


def test_bench(capsys):
    options = ["--problem", "g08", "--solver", "de", "--solver", "no-derivatives", "--runs", "4"]
    assert main(["bench", "cec2006", *options, "--out", "out"]) == 0
    shown = capsys.readouterr().out
    assert "4/4" in shown and "1,139" in shown and "Rank tests" in shown
    found = json.loads(Path("out/results.json").read_text())["solvers"]["de"]["problems"]["g08"]
    assert found["evaluations_to_success"] == sum(run["nfev"] for run in found["runs"]) / 4
    assert all(Path(f"out/{name}.png").exists() for name in ("solved", "success", "convergence"))


def test_scale_goes_on_from_its_saved_cells():
    command = ["scale", "keane", "--solver", "paper", "--runs", 2, "--json", "--out", "out"]
    command += ["--set", "crossover_rate=0.2,0.9", "--evaluations-per-variable", 200]
    first = json.loads(run_jade(*command, "--dimensions", "4").stdout)
    second = json.loads(run_jade(*command, "--dimensions", "4,10").stdout)
    assert second["cells"][:2] == first["cells"] and len(second["cells"]) == 4
    low, high = second["cells"][2:]
    assert low["median_error"] != high["median_error"] and low["peak_bytes"] > 10**7
    assert second["exponents"][0]["run_seconds"] and Path("out/scale-dimension.png").exists()


def test_problems(capsys):
    assert main(["problems", "--json"]) == 0
    listed = {entry["name"]: entry for entry in json.loads(capsys.readouterr().out)}
    assert (listed["g22"]["inequalities"], listed["g22"]["equalities"]) == (1, 19)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("reprodcue", "reproduce, solve"),
        ("reproduce truss", "choose from three_bar_truss"),
        ("reproduce --solver ade", "choose from paper, printed, de, default, FILE.py"),
        ("reproduce --run 3", "choose from --solver, --runs"),
        ("reproduce --runs 0", "--runs"),
        ("reproduce --processes 2", "go together"),
        ("solve missing.py", "no such file"),
        ("bench cec1999", "choose from cec2006"),
        ("bench cec2006 --dimension 5", "for the suite cec2017"),
        ("bench cec2017 --data nowhere", "no such folder"),
        ("scale c01 --data . --data-seed 1", "not both"),
        ("scale keane --dimensions ten", "--dimensions takes numbers"),
        ("scale cantilever --dimensions 7", "even dimension"),
        ("scale keane --set decay=1", "choose from population_size"),
    ],
)
@pytest.mark.quick
def test_bad_input_gets_one_line(capsys, arguments, message):
    error = fails(capsys, *arguments.split())
    assert message in error and error.count("\n") == 1


def test_a_folder_that_cannot_be_made_is_refused_first(capsys):
    Path("taken").write_text("notes")
    assert "cannot write" in fails(capsys, "reproduce", "--out", "taken/out")


def test_help_does_not_import_jax():
    code = "import sys, jade.cli; jade.cli.main(['--help']); assert 'jax' not in sys.modules"
    done = finish(start_python("-c", code))
    assert done.returncode == 0 and "reproduce" in done.stdout


def test_slips_with_a_file_are_named(capsys):
    Path("beam.py").write_text(DESIGN + "# µm\n", encoding="cp1252")
    assert "write beam.py" in fails(capsys, "solve", "beam")
    assert "save it as UTF-8" in fails(capsys, "solve", "beam.py")
    Path("beam.py").write_text(DESIGN)
    assert "--arg" in fails(capsys, "solve", "beam.py")
    assert main(["solve", "--help"]) == 0 and "<bool>" not in capsys.readouterr().out


def test_a_name_that_the_terminal_cannot_show_is_spelled_out():
    code = "import jade\nproblem = jade.Problem(lambda x: x['σ'], {'σ': jade.Real(0, 1)})"
    Path("greek.py").write_text(code, encoding="utf-8")
    done = run_jade("solve", "greek.py", "--solver", "de", PYTHONIOENCODING="cp1252")
    assert done.returncode == 0 and r"\u03c3" in done.stdout


def test_scale_measures_again_on_other_devices():
    command = ["scale", "spring", "--solver", "de", "--runs", 2, "--out", "out"]
    for count in "12":
        assert run_jade(*command, JAX_NUM_CPU_DEVICES=count).returncode == 0
    cells = [json.loads(path.read_text()) for path in Path("out/cells").iterdir()]
    assert sorted(cell["device"]["count"] for cell in cells) == [1, 2]
