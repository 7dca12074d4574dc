"""Time limits in long work, and sizes that are refused. Work is counted; no test reads the wall clock."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.opt import TerminationCondition as Condition
from scipy import stats

from pyomo_sborm import BufferedReliabilityConstraint, ModelingError, RandomVector, black_box
from pyomo_sborm.algorithm import driver
from pyomo_sborm.algorithm.core import limits, problem, workload
from pyomo_sborm.algorithm.strategies import multi_start
from pyomo_sborm.evaluation import memory, progress, system
from pyomo_sborm.evaluation.sweeps import forecast


def model(size, target, function=None, copies=1):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 100), initialize=50)
    m.cost = pyo.Objective(expr=m.x)
    m.v = RandomVector({"load": stats.uniform(5, 5)}, size=size)
    g = m.v["load"] - m.x if function is None else black_box(function, variables=m.x, random=m.v["load"])
    m.safe = BufferedReliabilityConstraint(limit_states=[g - i for i in range(copies)], target=target)
    return m


def solve(m, **options):
    return pyo.SolverFactory("sborm").solve(m, **options)


@pytest.fixture(autouse=True)
def small_machine(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2 << 30)
    monkeypatch.setattr(forecast, "_SECONDS_TO_MEASURE", 0.05)


@pytest.mark.parametrize("where", ["one thread", "threads", "executor"])
@pytest.mark.parametrize("target", [1e-9, 1e-3])
def test_a_time_limit_ends_a_sweep_of_hours(where, target):
    m = model(4 * 10**11, target)
    with ThreadPoolExecutor(2) if where == "executor" else nullcontext() as executor:
        results = solve(m, time_limit=0.2, threads=1 + (where == "threads"), executor=executor)
    assert results.solver.termination_condition == Condition.maxTimeLimit and m.x.value == 50


@pytest.mark.parametrize("size, workers", [(40_000, 0), (40_000, 2), (4_000_000, 2)])
def test_a_slow_box_gets_only_the_samples_that_there_is_time_for(size, workers):
    sizes = []

    def slow(x, load):
        sizes.append(len(load))
        time.sleep(min(1e-3 * len(load), 1))
        return load - x

    with ThreadPoolExecutor(workers) if workers else nullcontext() as executor:
        results = solve(model(size, 0.01, slow), time_limit=0.3, executor=executor)
    assert results.solver.termination_condition == Condition.maxTimeLimit
    assert sum(sizes) < 1000 * max(1, workers)


def test_batches_leave_the_design_as_it_was():
    free, limited = (model(40_000, 0.01, lambda x, load: load**2 - x**3) for _ in range(2))
    solve(free), solve(limited, time_limit=1000)
    assert free.x.value == limited.x.value


@pytest.mark.parametrize(
    "size, target, copies, message",
    [
        (10**12, 0.01, 1, r"'safe': keeping the worst .* needs about .* TB of memory.* size="),
        (10**9, 0.5, 1, r"needs about .* GB of memory, and 2.15 GB is available.* size="),
        (10**6, 0.1, 1000, r"1,000 limit states each, needs about .* GB .* limit_states="),
        (10**12, 1e-9, 1, r"1,000,000,000,000 samples needs about \d+ .* size=.* time_limit="),
    ],
)
def test_a_solve_that_cannot_end_is_refused(size, target, copies, message):
    with pytest.raises(ModelingError, match=message):
        solve(model(size, target, copies=copies))


def test_a_tail_that_will_be_gathered_in_time_must_fit():
    with pytest.raises(ModelingError, match="GB of memory"):
        solve(model(10**9, 0.5), time_limit=1e6)


@pytest.mark.parametrize("target, need", [(0.01, "TB of memory"), (1e-9, "one pass")])
def test_an_evaluation_that_cannot_end_is_refused(target, need):
    with pytest.raises(ModelingError, match=f"{need}.* size="):
        model(1000, target).safe.evaluate(size=10**13)


def test_many_limit_states_are_swept_in_short_pieces(monkeypatch):
    monkeypatch.setattr(system, "_LARGEST_TABLE", 5000)
    m = model(40_000, 0.01, copies=50)
    history = solve(m).extra_info.history
    assert m.x.value == pytest.approx(np.sort(m.v.to_frame()["load"])[-400:].mean())
    assert history.samples.max() < 1000


def test_too_many_starts_are_refused():
    with pytest.raises(ModelingError, match=r"starts=1,000,000,000 needs about .* GB of memory"):
        solve(model(2000, 0.1), starts=10**9)
    with pytest.raises(ModelingError, match=r"starts=2,000,000 needs about .* time_limit="):
        solve(model(2000, 0.1), starts=2 * 10**6)


def test_starts_are_spread_only_as_they_are_needed(monkeypatch):
    monkeypatch.setattr(multi_start, "_STARTS_PER_HYPERCUBE", 2)
    assert solve(model(2000, 0.1), starts=6).extra_info.starts["start x"].nunique() == 6
    table = solve(model(2000, 0.1), starts=2 * 10**6, time_limit=1).extra_info.starts
    assert list(table.status[[0, 2 * 10**6 - 1]]) == ["converged", "time limit"]


def test_the_log_shows_the_progress_of_a_long_sweep(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_NOTE", 0)
    solve(model(2**20, 0.001), tee=True)
    assert "sweep of 1,048,576 samples: 25.0% done, about" in capsys.readouterr().out


@pytest.mark.parametrize(
    "size, message",
    [
        (None, r"'safe': solving with 30 limit states in all needs about \d+ s or more.* time_limit="),
        (10**9, r"30 limit states in all needs about 60 GB of memory.* limit_states=.* size="),
    ],
)
def test_too_many_limit_states_are_refused_before_they_are_compiled(monkeypatch, size, message):
    monkeypatch.setattr(workload, "_MANY_LIMIT_STATES", 29)
    monkeypatch.setattr(workload, "_MOST_SECONDS", 0.02)
    monkeypatch.setattr(problem, "compile_constraint", None)
    with pytest.raises(ModelingError, match=message):
        solve(model(size, 0.01, copies=30))


def test_a_time_limit_lifts_the_limit_on_limit_states(monkeypatch):
    monkeypatch.setattr(workload, "_MANY_LIMIT_STATES", 29)
    monkeypatch.setattr(workload, "_MOST_SECONDS", 0)
    pyo.assert_optimal_termination(solve(model(2000, 0.1, copies=30), time_limit=100))


def test_a_time_limit_ends_the_compiling(monkeypatch):
    monkeypatch.setattr(limits, "_LEAST_GRACE", 0)
    m = model(2000, 0.1, copies=30)
    results = solve(m, time_limit=0)
    assert results.solver.termination_condition == Condition.maxTimeLimit and m.x.value == 50
    assert "compiled" in results.solver.message


def test_a_time_limit_ends_the_sweep_that_explains_a_missed_target(monkeypatch):
    clock, late_calls = [0.0], []
    monkeypatch.setattr(limits.Limits, "elapsed", property(lambda self: clock[0]))

    def search_until_late(*arguments, search=driver._search):
        outcome = search(*arguments)
        clock[0] = 200.0
        return outcome

    def hopeless(x, load):
        late_calls.append(clock[0] > 0)
        return load + 200 - x

    monkeypatch.setattr(driver, "_search", search_until_late)
    results = solve(model(2000, 0.1, hopeless), time_limit=100)
    assert results.solver.termination_condition == Condition.infeasible and not any(late_calls)
    assert "no time to evaluate the closest design for 'safe'" in results.solver.message
