"""What users, other programs and the disk do to a journal. No solver is run here."""

import codecs
import csv
import dataclasses
import io
import os
import re
import stat
import unicodedata
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jade
from jade.models import HostModel, recheck
from jade.models.host.host_model import Evaluation
from jade.models.host.journal import Journal
from jade.models.host.stamp import Author
from jade.storage.args_digest import digest_of_args
from jade.support.files import held

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error::UserWarning")]

PATH = Path("j.csv")
AUTHOR = Author(search="abc123", args="0123abcd")


class Opened:
    """A journal and its model, as a solve holds them."""

    def __init__(self, function=lambda x: 10.0 * x - 69, space=None, path=PATH):
        def model(x):
            outputs = function(x)
            return outputs if isinstance(outputs, tuple) else (outputs, None)

        problem = jade.Problem.from_model(model, space or jade.Integer(0, 20)).on_host()
        self.model = HostModel(problem, ())
        self.journal = Journal(path, self.model, AUTHOR)

    def run(self, *points):
        """Simulate and record those of the points that the journal does not replay."""
        for point in points:
            numbers = np.array(point, float, ndmin=1)
            if not self.journal.replay(numbers.tobytes()):
                self.journal.write([Evaluation(numbers, self.model.again(numbers))])
        return self

    def own(self):
        return as_dict(self.journal.unreplayed.values())

    def typed(self):
        return as_dict(self.journal.others())


def as_dict(evaluations):
    return {e.numbers[0].item(): e.row.tolist() for e in evaluations}


def append(text):
    PATH.write_bytes(PATH.read_bytes() + text.encode())
    return PATH.read_bytes()


def last_stamp():
    return PATH.read_text("utf-8").splitlines()[-1].split(",")[-1]


@pytest.mark.parametrize("end", ["\n", ""])
@pytest.mark.parametrize(("space", "x"), [(jade.Integer(0, 20), 7), (jade.Real(0, 20), 7.625)])
def test_a_copied_and_edited_row_is_the_typed_point(space, x, end):
    Opened(space=space).run(x)
    data = append(f"8,11.0,{last_stamp()}{end}")
    opened = Opened(space=space)
    assert opened.own() == {x: [10 * x - 69]} and opened.typed() == {8: [11]}
    assert PATH.read_bytes() == data


def test_a_copy_that_could_pass_for_a_rounding_is_the_typed_point():
    Opened(lambda x: 1.0, jade.Real(0, 20)).run(7.625)
    append(f"8,1,{last_stamp()}\n")
    assert Opened(lambda x: 1.0, jade.Real(0, 20)).typed() == {8: [1]}


def test_a_row_edited_in_place_is_the_typed_point():
    Opened(lambda x: 1.0).run(7)
    PATH.write_bytes(PATH.read_bytes().replace(b"\n7,", b"\n8,"))
    assert Opened(lambda x: 1.0).typed() == {8: [1]}


@pytest.mark.parametrize("line", ["8,11", "8,11.0", "8,11.0,", "8,11.00", "8, 11,,my own"])
def test_a_whole_row_with_no_line_end_is_used_and_kept(line):
    Opened().run(7)
    data = append(line)
    opened = Opened()
    assert opened.own() | opened.typed() == {7: [1], 8: [11]}
    opened.run(9)
    assert PATH.read_bytes().startswith(data)
    opened = Opened()
    assert opened.own() | opened.typed() == {7: [1], 8: [11], 9: [21]}


@pytest.mark.parametrize("line", ["8,", '8,,,"to do', "8,failed"])
def test_a_plan_or_a_failure_with_no_line_end_is_kept(line):
    Opened().run(7)
    data = append(line)
    with warnings.catch_warnings(action="ignore"):
        Opened().run(9, 10)
    assert PATH.read_bytes().startswith(data) and set(Opened().own()) == {7, 9, 10}


def test_a_cut_number_of_a_noisy_model_is_not_believed():
    Opened().run(7)
    append("8,1.74")
    with pytest.warns(UserWarning, match="half a row"):
        Opened()
    opened = Opened()
    assert opened.own() == {7: [1], 8: [11]} and not opened.typed()


def test_a_cut_is_mended_when_the_objective_comes_before_the_variables():
    PATH.write_text("objective,x\n")
    space = jade.Real(-1, 1, step=2**-16)
    Opened(space=space).run(0.5)
    start = len(PATH.read_bytes())
    Opened(space=space).run(-(2**-16))
    data = PATH.read_bytes()
    for size in range(start, len(data)):
        PATH.write_bytes(data[:size])
        with warnings.catch_warnings(action="ignore"):
            Opened(space=space).run(0.5, -(2**-16))
            opened = Opened(space=space)
        found = opened.own() | opened.typed()
        assert all(values == [10 * x - 69] for x, values in found.items()), size
        assert -(2**-16) in found


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_words_and_whole_numbers_survive_a_cut_at_any_byte(encoding):
    space = {"kind": jade.Choice(["Ω, wide", "é"]), "n": jade.Integer(0, 20)}

    def model(x):
        return (np.nan if x["n"] == 1 else 1.74e-5 * x["n"]), {"höhe": -2.5e-7}

    points = [(0, 12), (1, 1)]
    Opened(model, space).run(*points)
    text = PATH.read_text("utf-8-sig")
    data = PATH.read_bytes() if encoding == "utf-8" else text.encode(encoding)
    # Only Jade's own header can be cut, since one that another program saved is never appended.
    start = 0 if encoding == "utf-8" else len(text.splitlines()[0].encode(encoding))
    for size in range(start, len(data)):
        PATH.write_bytes(data[:size])
        with warnings.catch_warnings(action="ignore"):
            assert not Opened(model, space).run(*points).typed()
        assert PATH.read_bytes().rstrip(b"\n\0") == data.rstrip(b"\n\0"), size


def through_pandas(text):
    """As `read_csv` and `to_csv` leave it: with an index, no NaN, and at most 16 decimals."""

    def cell(text):
        return "" if text in ("nan", "None") else re.sub(r"^(0\.\d{16})\d+$", r"\1", text)

    header, *rows = csv.reader(text.splitlines())
    saved = io.StringIO()
    table = [[index, *map(cell, row)] for index, row in enumerate(rows)]
    csv.writer(saved, lineterminator="\n").writerows([["", *header], *table])
    return saved.getvalue()


def test_pandas_changes_no_row():
    space = {"a": jade.Real(0, 9), "coat": jade.Choice(["None", "zinc"])}

    def model(x):
        outcomes = {1: np.nan, 2: (1.0, np.nan)}
        return outcomes.get(float(x["a"]), (0.00013681461846459797, -1.0))

    Opened(model, space).run((3, 0), (1, 1), (2, 0), (4, 1))
    before = Opened(model, space).own()
    PATH.write_text(through_pandas(PATH.read_text("utf-8-sig")), "utf-8")
    np.testing.assert_equal(Opened(model, space).own(), before)
    assert len(before) == 4 and before[1] == []


def test_a_full_disk_delays_rows_and_merges_none():
    resource = pytest.importorskip("resource")
    opened = Opened().run(1)
    data = PATH.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.warns(UserWarning, match="written later") as caught:
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(data) + 9, limits[1]))
        try:
            opened.run(2, 3)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(caught) == 1 and PATH.read_bytes() == data
    opened.run(4)
    assert list(Opened().own()) == [1, 2, 3, 4]


def test_a_spreadsheet_may_lock_it_and_save_it_during_a_solve(monkeypatch):
    def locked(*args, **kwargs):
        raise PermissionError("it is being used by another process")

    opened = Opened().run(1)
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="written later"):
        patch.setattr(Path, "open", locked)
        opened.run(2)
    saved = f"objective;note;x;jade journal 1\r\n-59,0;;1;{last_stamp()}\r\n11,0;mine;8"
    PATH.write_bytes(saved.encode())
    opened.journal.close()
    assert PATH.read_bytes().startswith(saved.encode() + b"\r\n-49,0;;2;")
    assert list(Opened().own()) == [1, 2] and Opened().typed() == {8: [11]}


@pytest.mark.skipif(os.name != "posix", reason="links and modes are those of POSIX")
@pytest.mark.parametrize("link", [Path.symlink_to, Path.hardlink_to])
@pytest.mark.parametrize("text", ["", "x,objective\n8,11,a remark\n"])
def test_a_link_and_a_mode_are_kept(link, text):
    target = Path("target.csv")
    target.write_text(text)
    target.chmod(0o600)
    link(PATH, target)
    Opened().run(7)
    assert PATH.samefile(target) and stat.S_IMODE(target.stat().st_mode) == 0o600
    assert Opened(path=target).own() == {7: [1]}
    if text:
        assert target.read_text().startswith("x,objective,,jade journal 1\n8,11,a remark\n")


@pytest.mark.skipif(os.name != "posix", reason="symbolic links may need rights elsewhere")
@pytest.mark.parametrize("link", [Path.symlink_to, Path.hardlink_to])
def test_a_link_shares_the_lock(link):
    Path("target.csv").touch()
    link(PATH, "target.csv")
    with held(Path("target.csv"), "journal"), pytest.raises(ValueError, match="in use"):
        held(PATH, "journal").__enter__()
    with held(PATH, "journal"):
        pass


def test_a_code_page_that_lacks_a_word_gives_way_to_utf8():
    space = {"unit": jade.Choice(["µ", "Ω"])}
    PATH.write_bytes("unit;objective;note\r\nµ;1,5;café\r\n".encode("cp1252"))
    Opened(lambda x: 1.5, space).run(1)
    assert PATH.read_bytes().startswith(codecs.BOM_UTF8)
    assert "\r\nµ;1,5;café\r\nΩ;1,5;" in PATH.read_bytes().decode()
    opened = Opened(lambda x: 1.5, space)
    assert opened.typed() == {0: [1.5]} and opened.own() == {1: [1.5]}


def test_an_accent_may_be_saved_apart_from_its_letter():
    space = {"höhe": jade.Choice(["flat", "côte"])}
    Opened(lambda x: 1.5, space).run(1)
    PATH.write_text(unicodedata.normalize("NFD", PATH.read_text("utf-8")), "utf-8")
    assert Opened(lambda x: 1.5, space).own() == {1: [1.5]}


def test_rows_with_no_digest_of_args_are_still_replayed():
    Opened().run(7)
    PATH.write_bytes(PATH.read_bytes().replace(b"a0123abcd:", b":"))
    assert Opened().own() == {7: [1]}


def test_args_are_known_by_their_contents():
    Load = dataclasses.make_dataclass("Load", ["newtons"])

    def examples():
        arrays = [np.arange(3), np.arange(3)[None], np.array(["a", 1], object)]
        containers = [{"a": 1}, {"b": 1}, {1, 2}, {1, 3}, [[1], 2], [[1, 2]], Load(1), Load(2)]
        return [*arrays, *containers, "1", 1, None, object(), *map(jax.random.key, (0, 1))]

    digests = [digest_of_args((value,)) for value in examples()]
    assert len(set(digests)) == len(digests)
    assert digests == [digest_of_args((value,)) for value in examples()]


def refusals(stored, call):
    """How many of 200 checks find a change."""
    checks = (recheck.Recheck(stored(), call, 1e-6, np.zeros(2)) for _ in range(200))
    return sum(recheck.first_change([check], ["g"]) is not None for check in checks)


@pytest.mark.parametrize(("trials", "chance"), [(10, 0.2), (20, 0.5), (1000, 0.05)])
def test_the_luckiest_of_many_counts_is_noise(trials, chance):
    draw = np.random.default_rng(0).binomial

    def luckiest():
        return np.array([draw(trials, chance, 100).min(), -1.0])

    assert refusals(luckiest, lambda: np.array([draw(trials, chance), -1.0])) <= 2


@pytest.mark.parametrize("stored", [[20.0, -1.0], [0.0, -1.001]])
def test_noise_hides_neither_a_large_change_nor_one_in_another_value(stored):
    draw = np.random.default_rng(0).normal
    assert refusals(lambda: np.array(stored), lambda: np.array([draw(), -1.0])) >= 198
