"""CEC 2017: its formulas, its optima, and where its data come from."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jade
from jade.problems.cec2017.instances import instance_of

POINT = np.array([0.3, -1.7, 2.2, 0.9, -0.4, 3.1])
# The objective, inequalities and equalities at POINT, with the data of `folder`. They come from a
# separate implementation, which agrees with the official evaluator.
EXPECTED = {
    "c01": (33.27418851, [-48002.14441], []),
    "c02": (39.24058237, [-48216.78061], []),
    "c03": (46.37610656, [-49819.45531], [-4.9992794]),
    "c04": (89.17987944, [2.27258332, 5.548107847], []),
    "c05": (2504.731114, [-283.3128351, -232.8916376], []),
    "c06": (
        92.68848868,
        [],
        [-0.01000317604, 3.757944187, -0.7961427962, 1.925599156, -1.262822908, 1.262822908],
    ),
    "c07": (3.089638352, [], [274.872365, -274.872365]),
    "c08": (2.744021111, [], [9.498368531, 10.59560931]),
    "c09": (3.199990207, [-3.502958604], [132.4855525]),
    "c10": (2.736572918, [], [43.73560573, 37.53360836]),
    "c11": (4.163404209, [-0.8678832304], [38.84827879]),
    "c12": (51.34223149, [-4.589338934, 19.2274645], []),
    "c13": (5454.063791, [-8.375071905, -7.660774177, 0.6607741774], []),
    "c14": (8.511507328, [24.31412564], [20.48167151]),
    "c15": (3.161397492, [-580.077515], [-1.019607434]),
    "c16": (8.603905474, [-582.9912732], [0.6693606832]),
    "c17": (0.9817143154, [7], [-6.110806495]),
    "c18": (61.93958385, [-7.588632662, -578.0872049], [3036.983987]),
    "c19": (13.15981479, [7389.348131, 0.5306467212], []),
    "c20": (1.398227882, [-0.05466761777, -0.4388278686], []),
    "c21": (62.82944871, [-5.441576845, 18.77200494], []),
    "c22": (2001.486182, [-44.4067813, -9.338369681, 2.338369681], []),
    "c23": (7.903209115, [19.41548861], [14.50517167]),
    "c24": (4.397294696, [-569.1675061], [-1.260673279]),
    "c25": (13.56745392, [-558.2960308], [-0.3539788841]),
    "c26": (1.009549142, [7], [22.97193359]),
    "c27": (65.5, [-9.778437436, -571.7260818], [28981.27013]),
    "c28": (9.222961836, [7387.41431, 0.09430368886], []),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Files in the organisers' format, for D = 6."""
    folder = tmp_path_factory.mktemp("data")
    for n in range(1, 29):
        np.savetxt(folder / f"shift_data_{n}.txt", [np.sin(n + np.arange(9.0))])
        for k, start in enumerate(["M", "M1", "M2"]):
            matrix = np.eye(6) + np.cos(n + k + np.arange(36.0) ** 2).reshape(6, 6) / 3
            np.savetxt(folder / f"{start}_{n}_D6.txt", matrix)
    return folder


def test_the_formulas(folder):
    problems = {name: jade.problems.get(name, 6, data=folder) for name in EXPECTED}
    found = jax.jit(lambda x: {name: p.evaluate(x) for name, p in problems.items()})(POINT)
    assert list(EXPECTED) == jade.problems.names("cec2017")
    for name, expected in EXPECTED.items():
        for ours, theirs in zip(found[name], expected, strict=True):
            np.testing.assert_allclose([] if ours is None else ours, theirs, 1e-9, err_msg=name)
    widths = {name: np.max(problem.space.upper) for name, problem in problems.items()}
    narrow = {"c04": 10, "c05": 10, "c06": 20, "c07": 50, "c09": 10, "c19": 50, "c28": 50}
    assert widths == dict.fromkeys(EXPECTED, 100) | narrow
    assert {problem.equality_tolerance for problem in problems.values()} == {1e-4}


def test_every_best_value_is_attained():
    problems = {n: jade.problems.get(f"c{n:02}", 7, data=3) for n in range(1, 29)}
    known = {n: problem for n, problem in problems.items() if problem.best_value is not None}
    assert list(known) == [1, 2, 3, 4, 5, 6, 13, 15, 16, 22, 24, 25]
    points = {}
    for n, problem in known.items():
        shift, matrices = instance_of(n, 7, 3)
        z = np.ones(7) if n in (5, 13, 22) else problem.best_value * np.eye(7)[2]
        points[n] = shift + (np.linalg.solve(matrices[0], z) if n > 20 else z)
    found = jax.jit(lambda xs: {n: known[n].evaluate(x) for n, x in xs.items()})(points)
    for n, (f, g, h) in jax.device_get(found).items():
        assert f == pytest.approx(known[n].best_value, abs=1e-10)
        assert g is None or g.max() < 1e-10
        assert h is None or abs(h).max() < 1e-4 + 1e-10
    assert jade.problems.get("c13", 4).best_value is None  # there the ones add up to less than 5


def test_drawn_data_go_by_the_seed():
    first, again, other = (instance_of(5, 12, seed) for seed in (1, 1, 2))
    assert first.checksum == again.checksum != other.checksum
    assert 2 < abs(first.shift).max() <= 5
    assert list(map(np.linalg.cond, first.matrices)) == pytest.approx([3, 5])
    problem = jade.problems.get("c05")
    assert problem.dimension == 30 and "seed 0" in problem.source


@pytest.mark.parametrize(
    ("shift", "matrix", "message"),
    [
        (None, None, r"shift_data_2\.txt is missing"),
        ("1 2", None, r"M_2_D2\.txt is missing"),
        ("1", None, "has 1 numbers, and needs at least 2"),
        ("1,5 2,5", None, "only numbers"),
        ("1 nan", None, "not finite"),
        ("1 2", "1 0\n0", "needs 2 x 2"),
        ("1 2", "1 2\n2 4", "singular"),
    ],
)
def test_a_bad_file_is_named(shift, matrix, message):
    for name, text in (("shift_data_2.txt", shift), ("M_2_D2.txt", matrix)):
        if text is not None:
            Path(name).write_text(text)
    with pytest.raises(ValueError, match=message):
        jade.problems.get("c02", 2, data=".")


def test_data_that_cannot_serve():
    with pytest.raises(ValueError, match="no such folder"):
        jade.problems.get("c01", data="nowhere")
    with pytest.raises(ValueError, match="takes no data"):
        jade.problems.get("g01", data=0)
