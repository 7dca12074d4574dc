"""Solves on surrogates, against closed forms and the true function."""

import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from scipy import stats

import pyomo_sborm as sborm
from case_studies.surrogates.problems import with_jump
from tests.budgeted import TARGET, build, on_samples, overload, solve, true_probability

pytestmark = pytest.mark.filterwarnings("error::pyomo_sborm.ModelingWarning")


def succeeds(results):
    return pyo.check_optimal_termination(results)


@pytest.fixture(scope="module")
def solved():
    m = build(budget=40)
    return m, solve(m)


def test_the_design_is_the_quantile_of_the_samples_and_no_more_is_claimed(solved):
    m, results = solved
    loads = np.sort(m.v.to_frame().sum(axis=1))
    assert m.x.value**2 == pytest.approx(loads[1799], rel=2e-3)
    assert results.solver.termination_condition == pyo.TerminationCondition.locallyOptimal
    assert results.problem.lower_bound == -np.inf
    assert results.extra_info.counts["black_box_function_calls"] == len(m.calls) == len(set(m.calls)) <= 40


def test_the_message_and_the_evaluation_give_one_range_which_holds_the_truth(solved):
    m, results = solved
    found = m.safe.evaluate()
    low, high = found.surrogate_interval
    assert low <= on_samples(m) <= high <= 1.1 * TARGET and found.meets_target
    assert f"allows a failure probability of {low:.3g} to {high:.3g}" in results.solver.message
    assert "checked by 5 true runs" in results.solver.message
    assert [call[0] for call in m.calls[-5:]] == [m.x.value] * 5
    assert "surrogate of black box 'box'" in str(found) and "checked at this design by 5" in str(found)


def test_nothing_but_a_solve_runs_the_box(solved):
    m, results = solved
    before = len(m.calls)
    assert pyo.value(m.g) == pytest.approx(15 / m.x.value**2 - 1, abs=0.01)
    assert m.safe.evaluate(size=20_000).failure_probability == pytest.approx(
        true_probability(m.x.value), abs=0.01
    )
    explanation = sborm.explain(m.safe, results)
    slope = -2 * m.x.value * stats.norm(15, 5**0.5).pdf(m.x.value**2)
    assert explanation.gradient["derivative"]["x"] == pytest.approx(slope, rel=0.25)
    assert "from a surrogate" in str(explanation)
    assert len(m.calls) == before


def test_another_design_is_not_called_checked(solved):
    other = solved[0].clone()
    other.x = 7.0
    assert "not checked at this design" in str(other.safe.evaluate())


def test_there_is_nothing_to_evaluate_before_a_solve():
    m = build(budget=40)
    m.x = 4.0
    with pytest.raises(sborm.EvaluationError, match="Only a solve runs the box"):
        m.safe.evaluate()
    assert not m.calls


def test_a_buffered_target_is_the_mean_of_the_worst_loads():
    m = build(kind=sborm.BufferedReliabilityConstraint, budget=40, vectorized=True)
    assert succeeds(solve(m, starts=2))
    assert m.x.value**2 == pytest.approx(np.sort(m.v.to_frame().sum(axis=1))[-200:].mean(), rel=2e-3)


def test_a_rare_target_is_met_on_adaptive_samples():
    m = build(target=1e-6, size=None, budget=60)
    assert succeeds(solve(m))
    assert true_probability(m.x.value) == pytest.approx(1e-6, rel=0.2)
    assert m.safe.evaluate().is_adaptive and len(m.calls) <= 60


def test_a_confidence_is_said_to_leave_out_the_surrogate():
    m = build(budget=40)
    results = solve(m, confidence=0.9)
    assert succeeds(results) and "sampling error only" in results.solver.message
    assert 0.8 * TARGET < true_probability(m.x.value) < TARGET and len(m.calls) <= 40


@pytest.mark.parametrize("budget", [1, 10])
def test_a_tiny_budget_is_kept_and_is_no_success(budget):
    m = build(budget=budget)
    for _ in range(2):
        results = solve(m)
        assert not succeeds(results) and "budget of runs ended" in results.solver.message
    assert len(m.calls) <= budget and m.x.value is None


def test_a_wide_range_is_not_called_met():
    m = build(lambda x, v: overload(x, v) + np.sin(1e4 * v["live"]) / 10, budget=10)
    solve(m)
    m.x = 4.29
    found = m.safe.evaluate()
    assert found.probability < TARGET < found.surrogate_interval[1] <= found.probability_interval[1]
    assert not found.meets_target and "is in doubt" in str(found)


def test_the_solves_of_a_frontier_share_one_budget():
    m = build(budget=25)
    table = sborm.frontier(m, [0.1, 0.2, 0.3])
    assert len(m.calls) <= 25 and table["cost"].nunique() == 1  # the first design stands for all


def test_a_jump_away_from_the_limit_is_found():
    def jumping(x, v):
        return overload(x, v) + (v["dead"] < 4.1)  # 18% of the samples, all of which look safe

    m = build(jumping, sborm.BufferedReliabilityConstraint, budget=24)
    assert not succeeds(solve(m))
    assert m.x.value is None


@pytest.mark.parametrize("seed", [3, 4])
def test_a_jump_that_the_surrogate_takes_for_a_curve_leaves_no_design(seed):
    m = with_jump("in a corner of two entries", seed, budget=60)  # overlooking it gives 3 times the target
    assert not succeeds(solve(m)) and m.x[0].value is None


def test_an_output_that_no_random_entry_moves_may_bind():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(2, 8))
    m.cost = pyo.Objective(expr=m.x)
    m.v = sborm.RandomVector({"dead": stats.norm(5, 1), "live": stats.norm(10, 2)}, size=2000)
    g = sborm.black_box(
        lambda x, v: [overload(x, v), 2 - np.log1p(x) - x / 25],
        variables=m.x,
        random=m.v,
        outputs=2,
        vectorized=False,
        budget=60,
    )
    m.safe = sborm.ReliabilityConstraint(limit_states=list(g.values()), target=TARGET)
    assert succeeds(solve(m))
    assert -1e-3 < 2 - np.log1p(m.x.value) - m.x.value / 25 <= 0


def test_noise_that_no_run_removes_leaves_a_safe_design_and_no_success():
    def noisy(x, v):
        return overload(x, v) + 0.015 * np.sin(1e4 * v["live"])

    m = build(noisy, budget=70)
    results = solve(m)
    assert not succeeds(results) and "has a margin" in results.solver.message
    assert TARGET / 4 < on_samples(m, noisy) <= TARGET


def test_a_run_that_breaks_down_counts_as_a_failure():
    def fragile(x, v):
        return np.where(overload(x, v) > -0.1, np.nan, overload(x, v))

    m = build(lambda x, v: float(fragile(x, v)), budget=100)
    results = solve(m)
    assert "failed and count as unsafe" in results.solver.message
    assert 0.5 * TARGET < on_samples(m, fragile) <= 1.15 * TARGET


def test_a_function_that_always_raises_spends_only_the_first_runs():
    m = build(lambda x, v: v["wind"], budget=100)
    with pytest.raises(sborm.EvaluationError, match=r"All 8 runs .* KeyError: 'wind'"):
        solve(m)
    assert len(m.calls) == 8


def test_an_unreachable_target_is_not_called_proved():
    m = build(kind=sborm.BufferedReliabilityConstraint, budget=24)
    m.x.setub(3.5)
    results = SolverFactory("sborm").solve(
        m, raise_exception_on_nonoptimal_result=False, load_solutions=False
    )
    assert results.termination_condition.name == "locallyInfeasible"
    assert results.extra_info.message.startswith("On the surrogate of black box 'box'")


def test_a_box_gets_only_whole_numbers_for_an_integer():
    m = build(budget=40)
    m.x.domain = pyo.Integers
    assert succeeds(solve(m)) and m.x.value == 5  # 4.23 would do
    assert all(call[0] == round(call[0]) for call in m.calls)


def test_a_param_is_learned_only_once_it_changes():
    m = pyo.ConcreteModel()
    m.x, m.factor = pyo.Var(bounds=(1, 60)), pyo.Param(initialize=1.0, mutable=True)
    m.cost = pyo.Objective(expr=m.x)
    m.v = sborm.RandomVector({"load": np.linspace(5, 15, 2001)})
    g = sborm.black_box(
        lambda x, load: x[1] * load - x[0], variables=[m.x, m.factor], random=m.v["load"], budget=60
    )
    m.safe = sborm.BufferedReliabilityConstraint(limit_states=g, target=0.2)
    assert succeeds(solve(m)) and m.x.value == pytest.approx(14, rel=2e-3)
    assert np.isnan(sborm.explain(m.safe).gradient["derivative"]["factor"])
    m.factor = 2.0
    with pytest.raises(sborm.EvaluationError, match="another value of 'variable factor'"):
        m.safe.evaluate()
    assert succeeds(solve(m)) and m.x.value == pytest.approx(28, rel=2e-3)


def test_a_fixed_design_gets_its_reliability():
    m = build(budget=40, target=0.2)
    m.x.fix(4.2)
    assert succeeds(solve(m))
    assert m.safe.evaluate().failure_probability == pytest.approx(on_samples(m), abs=0.01)


def test_an_executor_gets_the_runs_and_keeps_the_budget():
    m = build(budget=40)
    with ThreadPoolExecutor(3) as executor:
        assert succeeds(solve(m, executor=executor))
    assert len(m.calls) <= 40 and on_samples(m) == pytest.approx(TARGET, rel=0.1)


def test_the_time_limit_ends_the_runs():
    m = build(lambda x, v: time.sleep(0.05) or overload(x, v), budget=40)
    results = solve(m, time_limit=0.1)
    assert results.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
    assert len(m.calls) <= 3 and m.x.value is None


def test_the_log_foretells_the_runs(capsys):
    solve(build(budget=10), tee=True)
    assert "Expect about 9 more (0 s), and at most 9 (0 s)" in capsys.readouterr().out


def test_a_pickle_keeps_the_runs_and_what_was_spent():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(2, 8))
    m.cost = pyo.Objective(expr=m.x)
    m.v = sborm.RandomVector({"dead": stats.norm(5, 1), "live": stats.norm(10, 2)}, size=2000)
    g = sborm.black_box(overload, variables=m.x, random=m.v, budget=12)
    m.safe = sborm.ReliabilityConstraint(limit_states=g, target=TARGET)
    first = solve(m).extra_info.counts["black_box_function_calls"]
    copy = pickle.loads(pickle.dumps(m))
    copy.x = 4.2
    assert copy.safe.evaluate().failure_probability == pytest.approx(on_samples(copy), abs=0.05)
    assert first + solve(copy).extra_info.counts.get("black_box_function_calls", 0) <= 12


def test_what_a_surrogate_cannot_do_is_refused_before_any_run():
    m = build(budget=40)
    m.x.setub(None)
    with pytest.raises(sborm.ModelingError, match="Give 'x' both"):
        solve(m)
    m.x.setub(8)
    m.cost.expr = m.x + sborm.expectation(m.g)
    with pytest.raises(sborm.ModelingError, match="is in an expectation or superquantile"):
        solve(m)
    m.cost.expr, m.op = m.x, sborm.Recourse()
    m.op.excess = pyo.Var(bounds=(m.g, None))
    m.op.cost = pyo.Objective(expr=m.op.excess)
    m.served = sborm.ReliabilityConstraint(limit_states=m.op.optimum, target=TARGET)
    with pytest.raises(sborm.ModelingError, match="with a Recourse block, or inside one"):
        solve(m)
    assert not m.calls


@pytest.mark.parametrize(
    ("options", "reason"),
    [({"method": "proximal_bundle"}, "is for buffered targets"), ({"confidence": 0.95}, "too few samples")],
)
def test_what_the_solve_cannot_do_is_refused_before_any_run(options, reason):
    m = build(budget=40, size=100)
    with pytest.raises(sborm.ModelingError, match=reason):
        solve(m, **options)
    assert not m.calls


def test_an_entry_that_seldom_differs_is_among_the_first_runs():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 60))
    m.cost = pyo.Objective(expr=m.x)
    m.v = sborm.RandomVector({"load": np.linspace(5, 15, 2001), "blast": 100.0 * (np.arange(2001) == 1000)})
    g = sborm.black_box(lambda x, v: v["load"] + v["blast"] - x, variables=m.x, random=m.v, budget=60)
    m.safe = sborm.BufferedReliabilityConstraint(limit_states=g, target=0.2)
    assert succeeds(solve(m)) and m.x.value == pytest.approx(14 + 97 / 400, rel=2e-3)
