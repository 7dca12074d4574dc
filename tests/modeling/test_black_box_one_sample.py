"""Functions of one sample, and the arguments that go with them."""

import math
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pyomo_sborm as sborm
from pyomo_sborm.algorithm.strategies import run_forecast
from tests.budgeted import build, overload, solve

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sborm.SmallSampleWarning")
SMALL = {"kind": sborm.BufferedReliabilityConstraint, "size": 50}


def scalar(x, v):
    return math.fsum([v["dead"], v["live"]]) / x**2 - 1


def test_the_optimum_is_the_mean_of_the_worst_loads_here_or_on_an_executor():
    m, spread = build(scalar, **SMALL), build(scalar, **SMALL)
    results = solve(m)
    assert m.x.value**2 == pytest.approx(np.sort(m.v.to_frame().sum(axis=1))[-5:].mean(), rel=1e-5)
    assert results.extra_info.counts["black_box_function_calls"] == len(m.calls)
    with ThreadPoolExecutor(2) as executor:
        solve(spread, executor=executor)
    assert spread.x.value == m.x.value


def test_a_gradient_takes_one_sample_too():
    m = build(scalar, gradient=lambda x, v: -2 * math.fsum(v.values()) / x**3, **SMALL)
    solve(m)
    assert m.x.value**2 == pytest.approx(np.sort(m.v.to_frame().sum(axis=1))[-5:].mean(), rel=1e-5)


@pytest.mark.parametrize("function", [scalar, lambda x, v: np.max(overload(x, v))])
def test_a_scalar_function_that_gets_arrays_is_told_the_option(function):
    with pytest.raises(sborm.EvaluationError, match="set vectorized=False"):
        solve(build(function, vectorized=True, **SMALL))


def test_a_long_job_is_foretold_even_without_a_log(monkeypatch, caplog):
    monkeypatch.setattr(run_forecast, "_seconds_per_run", lambda system, x: 3.0)
    m = build(scalar, **SMALL)
    solve(m)
    assert "black box 'box': expect about 1,000 runs, and 59 minutes" in caplog.text
    assert 500 < len(m.calls) < 2000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 0}, "budget=0 cannot be used"),
        ({"budget": 2.5}, "budget=2.5 cannot be used"),
        ({"budget": True}, "budget=True cannot be used"),
        ({"budget": 50, "step": 0.1}, "Leave gradient= and step= out"),
        ({"vectorized": "no"}, "must be True or False"),
        ({"record": 3}, "must be the path of a CSV file"),
        ({"record": "runs.csv", "vectorized": True}, "Give a budget= or vectorized=False"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(sborm.ModelingError, match=f"Black box 'box': .*{message}"):
        build(**options)


def test_scikit_learn_is_needed_only_for_a_budget(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    solve(build(**SMALL))
    with pytest.raises(sborm.ModelingError, match=r"pyomo_sborm\[surrogate\]"):
        build(budget=50)
