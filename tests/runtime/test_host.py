import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from helpers import assert_same_bits

import jade

SPACE = jade.Real([0, 0], 4)


class Simulator:
    def __init__(self, last=None, error=None):
        self.seen, self.last, self.error = [], last, error

    def __call__(self, x):
        if len(self.seen) == self.last:
            raise self.error
        assert isinstance(x, np.ndarray) and ((x >= 0) & (x <= 4)).all()
        self.seen.append((max(2 - x.sum(), 0), float(x @ x)))
        return x @ x, 2 - x.sum()


def solve(model, host=None, **options):
    problem = jade.Problem.from_model(model, SPACE).on_host(**host or {})
    whole_budget = {"max_evaluations": 700, "solver": jade.ADE(stop_early=False)}
    return jade.minimize(problem, 0, **(whole_budget | options))


@pytest.mark.core
def test_one_call_per_counted_evaluation():
    model = Simulator()
    result = solve(model, runs=2)
    assert result.nfev.sum() == len(model.seen) and (result.nfev <= 700).all()
    np.testing.assert_allclose(result.fun, 2, rtol=1e-12)


def test_batches_and_executors_give_the_same_run():
    plain = solve(Simulator())
    with ThreadPoolExecutor(3) as threads:
        assert_same_bits(solve(Simulator(), {"executor": threads, "workers": 1}), plain)
        assert solve(Simulator(), {"executor": threads}).fun == pytest.approx(2, rel=1e-10)
    batched = solve(lambda x: ((x**2).sum(axis=1), 2 - x.sum(axis=1)), {"vectorized": True})
    assert batched.fun == pytest.approx(2, rel=1e-12)


def test_a_process_pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        problem = jade.Problem(np.linalg.norm, jade.Real([3, 4], 9), np.negative)
        result = jade.minimize(problem.on_host(executor=pool), 0, max_evaluations=200)
    assert result.fun == pytest.approx(5)


@pytest.mark.parametrize("error", [ZeroDivisionError("mesh"), KeyboardInterrupt()])
@pytest.mark.parametrize("last", [5, 333])
def test_an_exception_arrives_as_itself_with_the_best_so_far(error, last):
    model = Simulator(last, error)
    with pytest.raises(type(error)) as caught:
        solve(model)
    assert caught.value is error and error.result.nfev == last
    assert (error.result.violation, error.result.fun) == min(model.seen)
    assert error.result.status == jade.Status.UNFINISHED and "best so far" in error.__notes__[-1]


def test_an_exception_keeps_a_result_of_its_own():
    error = RuntimeError("diverged")
    error.result = "the solver's log"
    with pytest.raises(RuntimeError, match="diverged"):
        solve(Simulator(40, error))
    assert error.result == "the solver's log" and "x[0]" in error.__notes__[-1]


def test_a_crashed_run_resumes_from_its_checkpoint():
    with pytest.raises(OSError, match="licence"):
        solve(Simulator(500, OSError("licence")), checkpoint="run.jade")
    mended, saved = Simulator(), jade.load("run.jade")
    resumed = solve(mended, checkpoint="run.jade")
    assert_same_bits(resumed, solve(Simulator()))
    assert len(mended.seen) - 1 == resumed.nfev - saved.nfev < resumed.nfev  # one is a check
    with pytest.raises(ValueError, match="differs in objective or constraints"):
        solve(lambda x: (x[0], x[1]), checkpoint="run.jade")


def test_refused_under_a_transformation():
    with pytest.raises(TypeError, match=r"cannot be used under jax\.jit"):
        jax.jit(lambda: solve(Simulator()))()
