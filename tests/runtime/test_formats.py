"""Files that releases wrote. They stay as they are: a later format needs a migration."""

import re
import shutil

import numpy as np
import pytest
from helpers import BOWL, ROOT, SOLVERS, assert_same_bits, stored_result

import jade
from jade.storage import migrations

OLD_SOLVES = {
    name: {"problem": BOWL, "args": (2.0,), "solver": solver, "max_evaluations": 30_000}
    for name, solver in SOLVERS.items()
}
OLD_SOLVES["host"] = {
    "problem": jade.Problem(np.linalg.norm, jade.Real([3, 4], 9), np.negative).on_host(),
    "runs": 2,
    "max_evaluations": 600,
}
OLD_SOLVES["large"] = {
    "problem": jade.problems.get("cantilever", 180),
    "solver": jade.ADE(population_size=8),
    "max_evaluations": 400_000,
}


def resumed_until_it_gains(stored, options):
    """For a solve that is too long to finish."""

    def until_it_gains(now):
        if now.violation < stored.violation or now.fun < stored.fun:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jade.minimize(**options, progress=until_it_gains)
    return jade.load(options["checkpoint"])


@pytest.mark.parametrize(
    "name", [*(pytest.param(name, marks=pytest.mark.core) for name in (*SOLVERS, "host")), "large"]
)
def test_checkpoints_of_format_1_open_and_resume(name):
    original = ROOT / f"tests/data/format-1-{name}.jade"
    shutil.copy(original, "old.jade")
    stored, options = jade.load("old.jade"), OLD_SOLVES[name] | {"key": 0, "checkpoint": "old.jade"}
    assert np.all(stored.status == jade.Status.UNFINISHED) and stored.history.fun.shape[-1] == 128
    held = jade.minimize(**options, time_limit=0)
    assert_same_bits((held.x, held.fun, held.nfev), (stored.x, stored.fun, stored.nfev))
    members = np.load("old.jade")["states/population/members"]
    assert_same_bits(members, np.load(original)["states/members"])
    if name == "large":
        resumed = resumed_until_it_gains(stored, options)
    else:
        resumed = jade.minimize(**options)
        np.testing.assert_allclose(resumed.fun, 5 if name == "host" else 2, rtol=5e-6)
        assert np.all(resumed.fun <= stored.fun)
    assert np.all(resumed.nfev > stored.nfev)
    assert_same_bits(resumed.history.fun[..., 0], stored.history.fun[..., 0])


def assert_kept(original, resumed):
    """All that format 2 had of the search and of the account is there, under whatever name."""
    before, after = np.load(original), np.load(resumed)
    kept = {(name.rpartition("/")[2], after[name].tobytes()) for name in after if "/" in name}
    lost = ("began", "before", "from_best", "jumped")  # these describe the solve under way
    lost += ("optimum", "confirmed")  # and these a claim, which an unfinished run tests again
    names = [name for name in before if re.match("states/memories/(search|account)/", name)]
    names = [name for name in names if name.split("/")[3] not in lost]
    assert len(names) >= 3
    assert not [n for n in names if (n.rpartition("/")[2], before[n].tobytes()) not in kept]


def test_a_large_checkpoint_of_format_2_keeps_its_population_and_goes_on():
    stored = stored_result("format-2-large.jade", "old.jade")
    options = OLD_SOLVES["large"] | {"key": 0, "checkpoint": "old.jade"}
    assert_same_bits(jade.minimize(**options, time_limit=0)._replace(evidence=None), stored)
    assert_kept(ROOT / "tests/data/format-2-large.jade", "old.jade")
    assert resumed_until_it_gains(stored, options).nfev > stored.nfev


@pytest.mark.parametrize(
    "name", ["de", "paper", "default", pytest.param("host", marks=pytest.mark.core)]
)
def test_checkpoints_of_format_2_open_and_resume(name):
    """The default solver's were written in the middle of a local solve."""
    stored = stored_result(f"format-2-{name}.jade", "old.jade")
    assert np.all(stored.status == jade.Status.UNFINISHED)
    options = OLD_SOLVES[name] | {"key": 0, "checkpoint": "old.jade"}
    assert_same_bits(jade.minimize(**options, time_limit=0)._replace(evidence=None), stored)
    assert_kept(ROOT / f"tests/data/format-2-{name}.jade", "old.jade")
    resumed = jade.minimize(**options)
    np.testing.assert_allclose(resumed.fun, 5 if name == "host" else 2, rtol=5e-6)
    assert np.all(resumed.fun <= stored.fun) and np.all(resumed.nfev > stored.nfev)


@pytest.mark.parametrize("name", ["de", "paper", "default", "host"])
def test_checkpoints_of_format_3_open_and_resume(name):
    original = f"format-3-{name}.jade"
    stored = stored_result(original, "old.jade")
    assert np.all(stored.status == jade.Status.UNFINISHED) and stored.evidence is not None
    options = OLD_SOLVES[name] | {"key": 0, "checkpoint": "old.jade"}
    assert_same_bits(jade.minimize(**options, time_limit=0), stored)
    members = "states/population/members"
    assert_same_bits(np.load("old.jade")[members], np.load(ROOT / "tests/data" / original)[members])
    resumed = jade.minimize(**options)
    np.testing.assert_allclose(resumed.fun, 5 if name == "host" else 2, rtol=5e-6)
    assert np.all(resumed.fun <= stored.fun) and np.all(resumed.nfev > stored.nfev)


@pytest.mark.parametrize("running", [False, True])
def test_only_a_run_that_had_ended_keeps_its_confirmed_optimum(running):
    arrays = dict(np.load(ROOT / "tests/data/format-2-default.jade"))
    for name, value in (("account/confirmed", True), ("account/optimum/fun", 2.0)):
        arrays[f"states/memories/{name}"][...] = value
    arrays["states/running"][...] = running
    least = migrations.migrated(arrays, 2)["states/agenda/record/account/least_confirmed"]
    np.testing.assert_allclose(least, np.inf if running else 2, rtol=1e-7)


def test_a_result_of_format_2_keeps_its_words_and_names():
    result = stored_result("format-2-words.jade", "old.jade")
    assert result.x == {"kind": "=rib", "n": 2} and result.inequality == {"enough": 0}
    assert result.fun == 8 and result.converged and result.nfev == 6 and result.failed == 2
    assert "=rib" in repr(result) and "enough" in repr(result)
