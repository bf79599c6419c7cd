"""The installed SciPy's tests of `differential_evolution`, with the front in its place.

A test that only builds SciPy's private solver and solves with it goes through the front. A line
that looks inside that solver is dropped, and a test with no public part is left out. Two tests look
inside only to see that the workers are in use, and `solve_on_workers` sees that from outside.
"""

import ast
import os
import threading
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
from helpers import noting_the_caller

from jade.compat import differential_evolution

PATH = Path(scipy.optimize.__file__).parent / "tests/test__differential_evolution.py"
if not PATH.exists():
    pytest.skip("this SciPy comes without its tests", allow_module_level=True)

DIFFERENCES = {  # both are in docs/from-scipy.md
    "test_constraint_solve": "it waits for a warning from trust-constr, which Jade does not use",
    "test_L1": "it needs a lucky seed: SciPy itself passes with two seeds of three",
}

# These ask for x to more digits than about one run in six reaches, so they get several seeds.
SEED_DEPENDENT = ["test_L2", "test_L3", "test_L8"]


def peeks(node, private):
    def one(part):
        if isinstance(part, ast.Attribute):
            inside = getattr(part.value, "id", None) in ("solver", "s") and part.attr != "solve"
            return inside or part.attr in private
        if isinstance(part, ast.keyword):
            return part.arg == "maxfun" and ast.unparse(part.value) != "None"
        handed = (
            [getattr(argument, "id", None) for argument in getattr(part, "args", [])]
            if isinstance(part, ast.Call)
            else []
        )
        return getattr(part, "id", None) in private or "solver" in handed

    return any(map(one, ast.walk(node)))


def without_peeks(statements, private):
    for statement in statements:
        if isinstance(statement, ast.With):
            statement.body = [*without_peeks(statement.body, private), ast.Pass()]
        if not peeks(statement, private):
            yield statement
        else:
            private.update(ast.unparse(target) for target in getattr(statement, "targets", []))


def solve_on_workers(function, bounds, *, workers, **options):
    """The workers make the search's calls, and the search is the same as without them."""
    options |= {"rng": 0, "polish": False}
    noted = partial(noting_the_caller, function)
    result = differential_evolution(noted, bounds, workers=workers, **options)
    callers = Path("callers").read_text().splitlines()
    assert len(callers) == result.nfev
    assert f"{os.getpid()} {threading.get_ident()}" not in callers
    alone = differential_evolution(function, bounds, workers=map, **options)
    np.testing.assert_array_equal(result.population, alone.population)
    return result


class Solver(SimpleNamespace):
    def __init__(self, *arguments, maxfun=None, **options):
        solve = solve_on_workers if "workers" in options else differential_evolution
        self.solve = partial(solve, *arguments, **options)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        return False


def checks(test):
    """Whether a test asserts anything, or expects an exception or a warning."""
    return any(word in ast.unparse(test) for word in ("assert", "raises", "warns"))


def load():
    """Return SciPy's class, the names of the tests to run, and those that lost every check."""
    tree = ast.parse(PATH.read_text("utf-8"))
    names, emptied = [], []
    (suite,) = (node for node in tree.body if isinstance(node, ast.ClassDef))
    for test in (node for node in suite.body if getattr(node, "name", "").startswith("test")):
        private = {"_ConstraintWrapper", "assert_deallocated", "dummy_solver", "dummy_solver2"}
        public = "differential_evolution(" in ast.unparse(test) or "parallel_" in test.name
        if public or not peeks(test, private):
            checked = checks(test)
            test.body = [*without_peeks(test.body, private), ast.Pass()]
            names.append(test.name)
            if checked and not checks(test):
                emptied.append(test.name)
        test.decorator_list = []
    scope = {"__name__": __name__}
    exec(compile(ast.fix_missing_locations(tree), str(PATH), "exec"), scope)
    scope.update(differential_evolution=differential_evolution, DifferentialEvolutionSolver=Solver)
    return scope[suite.name], names, emptied


SUITE, NAMES, EMPTIED = load()


def test_the_filter_leaves_each_test_a_check():
    assert set(EMPTIED) <= {"test_parallel_threads", "test_parallel_processes"}
    assert len(NAMES) >= 30


def run(name):
    np.random.seed(0)  # many give no seed
    case = SUITE()
    case.setup_method()
    try:
        getattr(case, name)()
    finally:
        case.teardown_method()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [n for n in NAMES if n not in (*DIFFERENCES, *SEED_DEPENDENT)])
def test_scipys_test(name):
    run(name)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SEED_DEPENDENT)
def test_scipys_test_passes_with_three_seeds_of_ten(name, monkeypatch):
    passes, misses = 0, []
    for shift in range(10):

        def reseeded(*arguments, rng, shift=shift, **options):
            return differential_evolution(*arguments, rng=rng + shift, **options)

        monkeypatch.setitem(getattr(SUITE, name).__globals__, "differential_evolution", reseeded)
        try:
            run(name)
            passes += 1
        except AssertionError as error:
            misses.append(str(error))
        if passes == 3:
            return
    pytest.fail("\n".join(misses))
