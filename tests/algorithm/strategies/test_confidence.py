import io
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

from case_studies.coverage import studies as coverage
from pyomo_sborm import BufferedReliabilityConstraint, RandomVector
from pyomo_sborm.algorithm.core.outcome import Ending, Stop
from pyomo_sborm.algorithm.strategies import validator
from pyomo_sborm.errors import EvaluationError, ModelingError
from pyomo_sborm.evaluation.sampling.halves import split

TARGET = 0.05
Condition = pyo.TerminationCondition
pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sborm.errors.SmallSampleWarning")


def solve(m, **options):
    return pyo.SolverFactory("sborm").solve(m, **{"confidence": 0.95} | options)


def exponential(form, seed, size=8000, names=("load",)):
    if form == "drawn":
        return RandomVector(dict.fromkeys(names, stats.expon()), size=size, seed=seed)
    generator = np.random.default_rng(seed)
    return RandomVector({name: generator.exponential(size=size) for name in names})


def capacity(vector, step=1.0, **variable):
    """The true buffered probability is exp(1 - step * x)."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(**{"bounds": (0, 1000)} | variable)
    m.cost = pyo.Objective(expr=m.x)
    m.v = vector
    m.safe = BufferedReliabilityConstraint(limit_states={"g": m.v["load"] - step * m.x}, target=TARGET)
    return m


@pytest.mark.parametrize("form", ["drawn", "data"])
def test_the_true_target_holds_with_little_to_spare(form):
    shares = []
    for seed in range(40):
        m = capacity(exponential(form, seed))
        results = solve(m)
        pyo.assert_optimal_termination(results)
        row = results.extra_info.validation.loc["safe"]
        assert m.safe.evaluate().meets_target and row.upper_bound <= TARGET
        assert max(row.upper_bound, row.working_target, row.on_own_samples) > 0.97 * TARGET
        shares.append(np.exp(1 - m.x.value) / TARGET)
    assert np.mean(np.array(shares) <= 1) >= 0.875 and np.median(shares) > 0.75


def twelve_capacities(form, seed, size):
    """Each capacity is fitted to the few tail samples in which its own load is the largest."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(12), bounds=(0, 30))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.v = exponential(form, seed, size, range(12))
    m.safe = BufferedReliabilityConstraint(limit_states={i: m.v[i] - m.x[i] for i in m.x}, target=TARGET)
    return m


def test_a_margin_goes_on_where_surviving_every_fitting_sample_is_not_enough():
    results = solve(twelve_capacities("data", 0, 1000))
    pyo.assert_optimal_termination(results)
    row = results.extra_info.validation.loc["safe"]
    assert row.on_fitting_samples == 0 and row.margin > 0 and row.working_target == TARGET / 2
    assert 0.97 * TARGET < row.upper_bound <= TARGET


def test_a_discrete_load_whose_tail_is_one_value_needs_no_margin():
    m = capacity(RandomVector({"load": stats.randint(0, 5)}, size=2000))
    pyo.assert_optimal_termination(solve(m))
    assert m.x.value == pytest.approx(4, abs=1e-3)


@pytest.mark.parametrize("form", ["drawn", "data"])
def test_the_true_target_holds_when_many_variables_overfit(form):
    def true_share(seed, **options):
        m = twelve_capacities(form, seed, 1200)
        pyo.assert_optimal_termination(solve(m, **options))
        assert m.safe.evaluate().meets_target
        # The largest excess over the capacities has a closed-form distribution.
        levels = np.linspace(-3, 20, 4601)
        chances = 1 - stats.expon.cdf(levels[:, None] + [x.value for x in m.x.values()]).prod(axis=1)
        mean_excess = np.cumsum(chances[::-1])[::-1] * 0.005
        return (mean_excess[levels < -0.01] / -levels[levels < -0.01]).min() / TARGET

    assert np.median([true_share(seed, confidence=None) for seed in range(3)]) > 1
    assert np.median([true_share(seed) for seed in range(3)]) < 1


@pytest.mark.parametrize("seed", range(6))
def test_an_integer_design_is_the_cheapest_that_passes(seed):
    m = capacity(exponential("data", seed), step=0.1, domain=pyo.Integers)
    pyo.assert_optimal_termination(solve(m))
    fitting, held_out = ({"load": half.read(0, 4000, np.array([0]))[0]} for half in split(m.v._samples(8000)))

    def passes():
        bound = m.safe.evaluate(samples=held_out, confidence=0.9).buffered_probability_interval[1]
        return (
            bound <= TARGET
            and m.safe.evaluate().meets_target
            and m.safe.evaluate(samples=fitting).meets_target
        )

    assert passes()
    m.x.value -= 1
    assert not passes()


def test_each_constraint_gets_its_own_margin():
    m = capacity(exponential("data", 1))
    m.y = pyo.Var(bounds=(0, 100))
    m.cost.expr += m.y
    m.w = exponential("drawn", 1)
    m.mixed = BufferedReliabilityConstraint(limit_states={"g": m.v["load"] + m.w["load"] - m.y}, target=0.02)
    m.slack = BufferedReliabilityConstraint(limit_states={"g": m.w["load"] - m.x - m.y - 20}, target=0.1)
    m.sure = BufferedReliabilityConstraint(limit_states={"g": 1 - m.x}, target=0.01)
    results = solve(m)
    pyo.assert_optimal_termination(results)
    table = results.extra_info.validation
    assert list(table.source) == ["held-out", "held-out", "fresh", "model"]
    assert (table.upper_bound <= table.target).all() and (table.on_own_samples <= table.target).all()
    assert list(table.working_target[["slack", "sure"]]) == [0.1, 0.01]
    assert (table[["upper_bound", "working_target"]].max(axis=1) > 0.97 * table.target).all()
    assert "per constraint" in results.solver.message


def test_the_models_own_samples_bind_when_validation_samples_are_mild():
    loads = np.random.default_rng(3).exponential(size=4000)
    for seed in range(6):
        m = capacity(RandomVector({"load": np.random.default_rng(seed).permutation(loads)}))
        pyo.assert_optimal_termination(solve(m, confidence=0.5))
        assert m.safe.evaluate().meets_target


def needing_a_margin(**variable):
    return capacity(exponential("data", 1), **variable)


def test_more_confidence_costs_more_and_the_record_spans_all_solves():
    costs = []
    for level in (0.9, 0.99, 0.9999):
        m, log = needing_a_margin(), io.StringIO()
        info = solve(m, confidence=level, tee=log).extra_info
        costs.append(m.x.value)
    assert costs[0] < costs[1] < costs[2]
    assert (info.history.action == "start").sum() == info.counts["solves"] > 1
    assert info.history.iteration.is_monotonic_increasing
    assert info.history.iteration.iloc[-1] == info.counts["outer_loops"]
    assert "validation failed" in log.getvalue() and "validation passed" in log.getvalue()
    assert info.marginal_costs["safe"] == pytest.approx(-1 / TARGET, rel=0.3)


def test_a_bound_just_beyond_the_needed_margin_is_used_and_one_just_short_is_explained():
    free = needing_a_margin()
    solve(free, confidence=0.9999)
    m = needing_a_margin(bounds=(0, free.x.value + 0.01))
    pyo.assert_optimal_termination(solve(m, confidence=0.9999))

    m = needing_a_margin(bounds=(0, free.x.value - 0.05))
    results = solve(m, confidence=0.9999)
    assert results.solver.termination_condition == Condition.infeasible and m.x.value is None
    assert "but not with 99.99% confidence. For 'safe'" in results.solver.message
    assert int(re.search(r"roughly ([\d,]+) samples", results.solver.message)[1].replace(",", "")) > 8000
    assert TARGET < results.extra_info.validation.upper_bound["safe"] < 1.1 * TARGET


def test_a_target_that_is_out_of_reach_anyway_says_so():
    results = solve(needing_a_margin(bounds=(0, 2)))
    assert results.solver.termination_condition == Condition.infeasible
    assert "A target cannot be met: for 'safe'" in results.solver.message


def test_a_limit_loads_only_a_validated_design():
    endings = set()
    for limit in range(1, 7):
        m = needing_a_margin(initialize=50)
        results = solve(m, confidence=0.9999, iteration_limit=limit)
        assert results.extra_info.counts["outer_loops"] <= limit
        passed = results.extra_info.validation.upper_bound["safe"] <= TARGET
        assert passed or m.x.value == 50
        endings.add((results.solver.termination_condition, passed))
    assert {(Condition.maxIterations, False), (Condition.locallyOptimal, True)} <= endings


def test_running_out_of_time_while_validating_loads_nothing(monkeypatch):
    def expire(*args):
        raise Stop(Ending.TIME_LIMIT)

    monkeypatch.setattr(validator, "evaluate", expire)
    m = needing_a_margin()
    assert solve(m).solver.termination_condition == Condition.maxTimeLimit and m.x.value is None


@pytest.mark.parametrize("form", ["drawn", "data"])
def test_too_few_samples_say_how_many_are_needed(form):
    with pytest.raises(ModelingError, match="'safe' has too few samples") as caught:
        solve(capacity(exponential(form, 0, 300)))
    needed = int(re.search(r"(?:size=|at least )([\d,]+)", str(caught.value))[1].replace(",", ""))
    pyo.assert_optimal_termination(solve(capacity(exponential(form, 0, needed))))
    with pytest.raises(ModelingError, match="too few samples"):
        solve(capacity(exponential(form, 0, needed - 1)))


def test_weighted_samples_are_counted_by_their_effective_number_in_the_tail():
    u = np.random.default_rng(0).uniform(size=600)
    m = capacity(RandomVector({"load": -3 * np.log(u)}, likelihood_ratios=3 * u**2))
    pyo.assert_optimal_termination(solve(m))
    with pytest.raises(ModelingError, match="in effect only"):
        solve(capacity(RandomVector({"load": -np.log(u)}, weights=1 + u)))


def test_a_limit_state_that_is_undefined_on_a_validation_sample_is_an_error():
    m = capacity(exponential("drawn", 0, 1000))
    m.safe.limit_states["g"] += 1e-3 * pyo.sqrt(m.v["load"] - m.v.to_frame()["load"].min())
    with pytest.raises(EvaluationError, match="fresh samples that validate"):
        for seed in range(5):
            solve(m, seed=seed)


def test_the_coverage_study_replaces_only_its_own_rows(tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    page.write_text(
        "a\n<!-- coverage -->\n| normal-data | 9 |\n| substation-data | 9 |\n<!-- /coverage -->\nz"
    )
    monkeypatch.setattr(coverage, "PAGE", page)
    coverage.main(["exponential-weights", "normal-data", "--seeds", "1", "--write"])
    text = page.read_text()
    assert text.startswith("a\n") and text.endswith("\nz") and "| normal-data | 9 |" not in text
    assert "| exponential-weights | 1 |" in text and "| substation-data | 9 |" in text
