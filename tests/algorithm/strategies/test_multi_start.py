import io
import sys

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_sborm import BufferedReliabilityConstraint, EvaluationError, RandomVector
from pyomo_sborm.algorithm import driver
from pyomo_sborm.algorithm.core.outcome import Ending, Outcome
from pyomo_sborm.evaluation import progress

Condition = pyo.TerminationCondition
LOADS = np.random.default_rng(0).normal(1, 0.1, 2000)
SUPERQUANTILE = np.sort(LOADS)[-200:].mean()


def resonance(x, sin=np.sin):
    return 2 + sin(3 * x) + 0.08 * (x - 5.5) ** 2


def valleys(sense=pyo.minimize, most=10, size=2000):
    """A capacity must bear a load times a factor that has five valleys."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10), initialize=1.5)
    m.capacity = pyo.Var(bounds=(0, most), initialize=most)
    m.cost = pyo.Objective(expr=int(sense) * (m.capacity + 0.02 * m.x), sense=sense)
    m.v = RandomVector({"load": LOADS[:size]})
    m.safe = BufferedReliabilityConstraint(
        limit_states={1: m.v["load"] * resonance(m.x, pyo.sin) - m.capacity}, target=0.1
    )
    return m


def solve(m, **options):
    results = pyo.SolverFactory("sborm").solve(m, **options)
    return results.solver.termination_condition, results.extra_info


GRID = np.linspace(0, 10, 100_001)
GRID_COSTS = SUPERQUANTILE * resonance(GRID) + 0.02 * GRID


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_finds_the_optimum_of_a_grid_among_several_local_ones(sense):
    single, m = valleys(sense), valleys(sense)
    solve(single)
    condition, info = solve(m, starts=8)
    table = info.starts

    assert abs(single.cost()) > 1.1 * GRID_COSTS.min()
    assert condition == Condition.locallyOptimal
    assert m.cost() == pytest.approx(int(sense) * GRID_COSTS.min(), rel=1e-5)
    assert m.x() == pytest.approx(GRID[GRID_COSTS.argmin()], abs=5e-3)
    assert table["final x"].round(1).nunique() >= 4
    assert table.cost.to_numpy() == pytest.approx(
        int(sense) * (table["final capacity"] + 0.02 * table["final x"])
    )
    assert (table["start x"][0], table["final x"][0]) == (1.5, single.x())
    assert info.counts["outer_loops"] == table.iterations.sum()


def test_serves_the_bundle_method():
    """Either member can bear the load alone, and the model starts with the dear one."""
    m = pyo.ConcreteModel()
    m.cheap, m.dear = pyo.Var(bounds=(0, 3), initialize=0), pyo.Var(bounds=(0, 3), initialize=3)
    m.cost = pyo.Objective(expr=m.cheap + 1.5 * m.dear)
    m.v = RandomVector({"load": LOADS})
    m.safe = BufferedReliabilityConstraint(
        limit_states={1: m.v["load"] - m.cheap, 2: m.v["load"] - m.dear}, cut_sets=[(1, 2)], target=0.1
    )
    condition, info = solve(m, starts=5, method="proximal_bundle")
    assert condition == Condition.locallyOptimal and len(info.starts) == 5
    assert m.cost() == pytest.approx(SUPERQUANTILE, rel=0.03)


def test_the_table_shows_starts_on_the_rows():
    m = valleys()
    m.row = pyo.Constraint(expr=m.x + m.capacity == 7)
    table = solve(m, starts=5)[1].starts
    assert (table["start x"] + table["start capacity"]).to_numpy() == pytest.approx(7)
    assert table["start x"].nunique() == 5


@pytest.mark.filterwarnings("ignore::pyomo_sborm.SmallSampleWarning")
def test_starts_on_a_subsolver_meet_its_nonlinear_rows(ipopt):
    m = valleys(size=20)
    m.row = pyo.Constraint(expr=(m.x - 5) ** 2 + m.capacity**2 <= 9)
    table = solve(m, starts=2, subsolver=pyo.SolverFactory("ipopt", executable=ipopt))[1].starts
    assert ((table["start x"] - 5) ** 2 + table["start capacity"] ** 2 <= 9 + 1e-6).all()
    assert table.feasible.any()


@pytest.mark.parametrize("where", ["limit state", "cost"])
def test_undefined_starts_are_rows_unless_all_are(where):
    def model(edge):
        m = valleys()
        root = 1e-3 * pyo.sqrt(m.x - edge)
        if where == "cost":
            m.cost.expr += root
        else:
            m.other = BufferedReliabilityConstraint(limit_states={1: m.v["load"] * root - 1}, target=0.1)
        return m

    condition, info = solve(model(4), starts=6)
    assert condition == Condition.locallyOptimal
    assert ((info.starts.status == "undefined start") == (info.starts["start x"] < 4)).all()
    with pytest.raises(EvaluationError, match="'cost'" if where == "cost" else "'other'"):
        solve(model(11), starts=3)


def test_with_no_feasible_start_the_least_violation_is_reported():
    m = valleys(most=0.5)
    condition, info = solve(m, starts=8, explore=False)
    assert condition == Condition.infeasible and m.x() == 1.5
    assert info.starts.violation.min() == pytest.approx(SUPERQUANTILE * resonance(GRID).min() - 0.5, rel=1e-2)
    assert info.history.superquantile.iloc[-1] == pytest.approx(info.starts.violation.min(), rel=1e-3)


def test_an_infeasible_host():
    m = valleys()
    m.row = pyo.Constraint(expr=m.x + m.capacity >= 30)
    condition, info = solve(m, starts=3)
    assert condition == Condition.infeasible and set(info.starts.status) == {"host infeasible"}


@pytest.mark.parametrize(
    ("ending", "expected"),
    [
        (Ending.ITERATION_LIMIT, Condition.maxIterations),
        (Ending.TIME_LIMIT, Condition.maxTimeLimit),
        (Ending.UNBOUNDED, Condition.unbounded),
    ],
)
def test_one_start_that_does_not_converge_decides_the_ending(monkeypatch, ending, expected):
    search, calls = driver.search_from, []

    def second_fails(job, start):
        calls.append(start)
        return Outcome(ending, detail="0") if len(calls) == 2 else search(job, start)

    monkeypatch.setattr(driver, "search_from", second_fails)
    m = valleys()
    condition, info = solve(m, starts=4)
    assert condition == expected
    assert m.x() == (1.5 if ending is Ending.UNBOUNDED else info.starts["final x"][info.starts.cost.idxmin()])


def test_starts_with_no_time_left_are_rows(monkeypatch):
    search = driver.search_from

    def uses_all_time(job, start):
        outcome = search(job, start)
        job.limits._allowed = 0
        return outcome

    monkeypatch.setattr(driver, "search_from", uses_all_time)
    m = valleys()
    condition, info = solve(m, starts=3)
    assert condition == Condition.maxTimeLimit and m.cost() == pytest.approx(info.starts.cost[0])
    assert list(info.starts.status) == ["converged", "time limit", "time limit"]


def test_a_line_for_each_start_and_a_bar_on_a_terminal(monkeypatch, capsys):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda self: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_BAR", 0)
    solve(valleys(), starts=3, tee=True)
    lines = [line.split()[:2] for line in capsys.readouterr().out.splitlines()]
    assert [line[0] for line in lines if line[1:] == ["converged"]] == ["0", "1", "2"]
    assert "sborm: starts" in terminal.getvalue()
