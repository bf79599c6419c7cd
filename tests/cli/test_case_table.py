"""From `--arg` and `--cases` to the `args` of each case. Nothing is solved here."""

from pathlib import Path

import jax
import pytest

import jade
from jade.studies import case_table

pytestmark = pytest.mark.quick

SPACE = jade.Real(0, 1)
BEAM = jade.Problem.from_model(lambda x, load, kind="tube", span=2.0: (x, None), SPACE)


def table(*arguments, text=None, problem=BEAM):
    path = None
    if text is not None:
        path = Path("cases.csv")
        path.write_bytes(text.encode() if isinstance(text, str) else text)
    return case_table.table_of(problem, list(map(case_table.parse, arguments)), path)


def args(*arguments, **options):
    made = table(*arguments, **options)
    return [made.args_of(case) for case in range(len(made))]


def test_numbers_go_by_position_or_by_name():
    assert args() == [()]
    assert args("-3", "1e4") == [(-3.0, 1e4)]
    assert args("span=5", "7") == args("load = 7", "span=5") == [(7.0, "tube", 5.0)]


def test_ranges_have_round_values_and_make_a_grid_with_the_rows():
    assert args("load=0.1:0.5:5") == [(0.1,), (0.2,), (0.3,), (0.4,), (0.5,)]
    found = args("span=2:1:2", text="load\n5\n6\n")
    assert [(load, span) for load, _, span in found] == [(5, 2), (5, 1), (6, 2), (6, 1)]


def test_each_function_may_have_its_own_names():
    problem = jade.Problem(lambda x, *_: x, SPACE, jax.jit(lambda x, e, E: x))
    assert args("e=1", text="E\n2\n", problem=problem) == [(1, 2)]
    swapped = jade.Problem(lambda x, a, b: x, SPACE, lambda x, b, a: x)
    with pytest.raises(ValueError, match="a in different places"):
        args("a=1", "b=2", problem=swapped)
    unsure = jade.Problem(lambda x, a=1, b=0: x, SPACE, lambda x, a=2, b=0: x)
    with pytest.raises(ValueError, match="a needs a value"):
        args("b=2", problem=unsure)


@pytest.mark.parametrize(
    "text",
    [
        "load,span\n1500.5,2\n-3,4",
        '\ufeffHall B\r\n\r\n Span ,LOAD,\r\n2,"1,500.5",\r\n,,\r\n4,\u22123,\r\n',
        "name;load;span\nTräger;1.500,5;2\n;-3;4;a remark\n".encode("cp1252"),
        "load\tspan\n1 500,5\t2\n-3E0\t4\n".encode("utf-16"),
    ],
)
def test_a_table_is_read_as_spreadsheets_save_it(text):
    assert args(text=text) == [(1500.5, "tube", 2), (-3, "tube", 4)]


def test_what_may_be_misread_is_named():
    assert not table(text="load\n1\n2\n4").doubts
    copied, code_page, total = table(text="spann,load\né,1\n,2\nTotal,3".encode("cp1252")).doubts
    assert "spann" in copied and "Windows-1252" in code_page and "Line 4 is the sum" in total


def test_a_decimal_comma_in_the_only_column_is_no_delimiter():
    assert args(text="load\n1,5\n2\n") == [(1.5,), (2,)]


@pytest.mark.parametrize(
    ("arguments", "text", "message"),
    [
        ("load=heavy", None, "--arg takes"),
        ("load=1:2", None, "START:STOP:COUNT"),
        ("load=1:2:0.1", None, "how many values"),
        ("load=1:inf:3", None, "finite"),
        ("lode=1", None, "choose from load, kind, span"),
        ("span=1", None, "load needs a value"),
        ("load=1 2", None, "load is given twice"),
        ("load=1", "load\n2", "load is given twice"),
        ("load=0:1:1000 span=0:1:1000", None, "1,000,000 cases"),
        ("", "", "no column"),
        ("", "load (N)\n5", "no column"),
        ("", "load\n\n", "no cases"),
        ("", "load,span\n1,2\n3,", "line 3: span has no value"),
        ("", "load,span\n#N/A,2", "line 2: load has no value"),
        ("", "load,span\n5 kN,2", "line 2: load is '5 kN'"),
        ("", "load,span\n1,500,2", "line 2: there are more cells"),
        ("", "load\n1,500", "comma in '1,500' is unclear"),
        ("", "load;span\n1.500;2", "point in '1.500' is unclear"),
    ],
)
def test_what_is_unclear_is_refused(arguments, text, message):
    with pytest.raises(ValueError, match=message):
        table(*arguments.split(), text=text)
