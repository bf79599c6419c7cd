import csv
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same_bits, run_jade

import jade

SPACE = {"=width": jade.Real(0.5, 4), "höhe": jade.Real(0.5, 4)}


class Beam:
    """It fails in a band of widths, but not at key 0's first point: that would reorder columns."""

    def __init__(self, load=3.0):
        self.load, self.seen = load, []
        self.first_width = float(jade.ADE().sample(jade.Problem.external(SPACE), 0)["=width"][0])

    def __call__(self, x):
        width, height = x["=width"], x["höhe"]
        self.seen.append((width, height))
        if 3 < width < 3.5 and abs(width - self.first_width) > 1e-9:
            return np.nan
        return width + 2 * height, {"stress": self.load - width * height}


def solve(model=None, budget=60, key=0, **options):
    problem = jade.Problem.from_model(model or Beam(), SPACE).on_host()
    return jade.minimize(problem, key, max_evaluations=budget, **({"journal": "j.csv"} | options))


def rows(path="j.csv"):
    return list(csv.reader(Path(path).read_text("utf-8-sig").splitlines()))


def test_each_evaluation_is_a_row_and_is_never_made_again():
    first, again, further = Beam(), Beam(), Beam()
    result = solve(first)
    header, *table = rows()
    assert header == ["'=width", "höhe", "objective", "stress", "jade journal 1"]
    assert [(float(row[0]), float(row[1])) for row in table] == first.seen
    assert result.nfev == len(set(first.seen)) == 60
    assert_same_bits(result, solve(journal=None))
    assert_same_bits(result, solve(again))
    assert len(again.seen) == 1 and len(rows()) == 61
    longer = solve(further, 500)
    assert longer.nfev == len(rows()) - 1 == 60 + len(further.seen) - 1 <= 500
    assert not set(further.seen[1:]) & set(first.seen) and longer.fun == pytest.approx(24**0.5)
    assert solve(budget=10).fun == longer.fun


def test_rows_of_another_key_or_a_typed_table_are_a_warm_start():
    best = solve(budget=80)
    model = Beam()
    other = solve(model, 5, key=1)
    assert other.fun <= best.fun and len(model.seen) == other.nfev + 1
    Path("typed.csv").write_text(
        "Runs of last May\n\nnote;Höhe;=width;fun;stress\nok;1,225;2,45;4,9;-0,001250\n"
        "thin;1;1;3;2\nplanned;2;2;;\n;;;;\ncrashed;1;3,2;failed;\n",
        encoding="cp1252",
    )
    model = Beam()
    result = solve(model, 4, journal="typed.csv")
    assert result.fun <= 4.9 + 1e-12 and model.seen.count((2.45, 1.225)) == 1
    lines = Path("typed.csv").read_text("cp1252").splitlines()
    assert lines[0] == "Runs of last May" and lines[3].startswith("ok;1,225") and len(lines) == 12


def test_a_typed_row_outside_the_space_is_left_out():
    Path("j.csv").write_text("=width,höhe,fun,stress\ninf,1,0,-1\n9,1,0,-1\n", encoding="utf-8")
    with pytest.warns(UserWarning, match="2 rows, from line 2, are not points"):
        assert solve(budget=4).fun > 0


def as_excel(text):
    def cell(text):
        return (
            f"{float(text):.6g}".replace(".", ",")
            if text[-1:].isdigit() and " " not in text
            else text
        )

    return "".join(";".join(map(cell, row[::-1])) + "\r\n" for row in csv.reader(text.splitlines()))


@pytest.mark.parametrize(
    ("save", "encoding"),
    [
        (as_excel, "cp1252"),
        (lambda text: text.replace(",", "\t"), "utf-16"),
        (lambda text: "Beam study, May\n\n" + text.replace("\n", "\n,,,,\n").rstrip(), "utf-8"),
        (lambda text: "sep=;\n" + text.replace(",", "; ").replace("'=", "="), "utf-16-le"),
    ],
)
def test_a_spreadsheet_may_save_it(save, encoding):
    whole = solve(budget=30)
    start = "".join(Path("j.csv").read_text("utf-8-sig").splitlines(keepends=True)[:20])
    Path("j.csv").write_bytes(save(start).encode(encoding))
    for calls in (12, 1):
        model = Beam()
        assert_same_bits(solve(model, 30), whole)
        assert len(model.seen) == calls


@pytest.mark.quick
def test_half_a_row_is_made_whole():
    whole = solve(budget=30)
    data = Path("j.csv").read_bytes()
    for cut in (3, 70):
        Path("j.csv").write_bytes(data[:-cut])
        with pytest.warns(UserWarning, match="half a row"):
            assert_same_bits(solve(budget=30), whole)
        assert Path("j.csv").read_bytes() == data


def test_a_cut_at_any_byte_resumes_as_the_unbroken_solve():
    """The first point fails, so the constraint's column is added later, beyond the stamp."""
    seen = []

    def model(x):
        seen.append(float(x))
        return np.nan if x == seen[0] else (1e-5 * (x - 1) ** 2, 1e-6 * (2 - x))

    problem = jade.Problem.from_model(model, jade.Real(0, 4)).on_host()
    whole = jade.minimize(problem, 0, max_evaluations=4, journal="j.csv")
    data = Path("j.csv").read_bytes()
    assert whole.failed == 1 and rows()[0][2] == "jade journal 1" and len(rows()) == 5
    for size in range(len(data)):
        Path("j.csv").write_bytes(data[:size])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*half a row")
            assert_same_bits(jade.minimize(problem, 0, max_evaluations=4, journal="j.csv"), whole)
        assert len(rows()) == 5, size


def test_other_args_are_refused_by_name():
    problem = jade.Problem(lambda x, price: price[int(x)], jade.Integer(0, 2)).on_host()
    for _ in range(2):
        assert jade.minimize(problem, 0, args=([5, 7, 9],), journal="j.csv").fun == 5
    with pytest.raises(ValueError, match="other args"):
        jade.minimize(problem, 1, args=([5, 7, 1],), journal="j.csv")


def test_a_row_typed_with_no_line_end_can_be_the_answer():
    solve(budget=4)
    typed = Path("j.csv").read_bytes() + b"2.5,1.25,5,-0.125"
    Path("j.csv").write_bytes(typed)
    assert solve(budget=4).x == {"=width": 2.5, "höhe": 1.25}
    assert Path("j.csv").read_bytes().startswith(typed)


def test_rows_that_wait_are_written_when_the_solve_ends():
    beam = Beam()

    def model(x):
        if len(beam.seen) == 3:
            Path("j.csv").rename("away.csv")
        return beam(x)

    with pytest.warns(UserWarning, match="cannot be written"):
        assert solve(model, 6).nfev == 6
    (spare,) = Path().glob("j-unwritten-*.csv")
    assert len(rows("away.csv")) == len(rows(spare)) == 4


@pytest.mark.parametrize(
    ("edit", "load", "message"),
    [
        (str, 3.001, r"another model: at line \d+, stress was"),
        (lambda text: text.replace("höhe", "depth"), 3.0, "no column 'höhe'"),
        (lambda text: text.replace("journal 1", "journal 2"), 3.0, "format version 2"),
        (lambda text: text + "1,two,3,4,\n", 3.0, "line 32: höhe is 'two'"),
        (lambda text: text + '"1,5",1,3,4,\n', 3.0, "line 32: the comma in '1,5'"),
    ],
)
def test_what_cannot_be_used_is_named_and_left_alone(edit, load, message):
    solve(budget=30)
    Path("j.csv").write_text(text := edit(Path("j.csv").read_text("utf-8")), "utf-8")
    with pytest.raises(ValueError, match=message):
        solve(Beam(load), 30)
    assert Path("j.csv").read_text("utf-8") == text


def test_a_journal_of_format_1_is_read():
    original = (Path(__file__).parents[1] / "data/journal-1.csv").read_bytes()
    Path("j.csv").write_bytes(original)
    assert solve(budget=4, key=5).fun == pytest.approx(24**0.5, rel=1e-4)
    assert Path("j.csv").read_bytes().startswith(original)


def test_words_and_catalogues_are_written_as_they_are_shown():
    space = {"kind": jade.Choice(["flat", "=ribbed"]), "n": jade.Choice([8, 2, 32])}
    problem = jade.Problem(lambda x: len(x["kind"]) * x["n"], space).on_host()
    for key in (0, 1):
        result = jade.minimize(problem, key, journal="j.csv")
        assert result.x == {"kind": "flat", "n": 2} and result.converged
        assert sorted(tuple(row[:2]) for row in rows()[1:])[:2] == [
            ("'=ribbed", "2"),
            ("'=ribbed", "32"),
        ]
        assert len(rows()) == 7 and result.nfev == (0 if key else 6)


KILLED = """if True:
    import itertools, os, signal, jade
    from concurrent.futures import ThreadPoolExecutor

    calls = itertools.count(1)

    def model(x):
        with open("calls", "a") as file:
            file.write("x")
        if next(calls) == int(os.environ.get("FATAL_CALL", 0)):
            os.kill(os.getpid(), signal.SIGKILL)
        return x @ x, 2 - x.sum()

    pool = ThreadPoolExecutor(2)
    problem = jade.Problem.from_model(model, jade.Real([0, 0], 4)).on_host(executor=pool)
"""


@pytest.mark.unshifted
def test_a_kill_loses_only_the_simulations_under_way():
    Path("beam.py").write_text(KILLED)
    command = ["solve", "beam.py", "--max-evaluations", 150, "--journal", "j.csv", "--runs", 2]
    for call in ("86", "65"):
        assert run_jade(*command, FATAL_CALL=call).returncode == -signal.SIGKILL
    assert run_jade(*command).returncode == 0
    # A kill loses a call in each worker, and one that the main thread is about to record. The next
    # solve then makes one call as a check.
    assert len(rows()) - 1 == 300 and len(Path("calls").read_text()) <= 300 + 2 * (2 + 1 + 1)
    with ThreadPoolExecutor(2) as pool:
        problem = jade.Problem.from_model(lambda x: (x @ x, 2 - x.sum()), jade.Real([0, 0], 4))
        unbroken = jade.minimize(problem.on_host(executor=pool), 0, runs=2, max_evaluations=150)
    with open("jade-results/solve/results.csv") as file:
        assert [float(row["fun"]) for row in csv.DictReader(file)] == unbroken.fun.tolist()
