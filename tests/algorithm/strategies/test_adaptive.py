"""Rare targets are judged by closed forms."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.opt import TerminationCondition as Condition
from scipy import stats

import pyomo_sborm as sborm
from case_studies import truss_code
from case_studies.rare.cases import CASES
from pyomo_sborm.algorithm.strategies.adaptive import strategy
from pyomo_sborm.evaluation.rare.sampler import Sampler
from pyomo_sborm.modeling.compiled import compile_constraint
from pyomo_sborm.modeling.compiler import Unknowns

pytestmark = pytest.mark.filterwarnings("error::pyomo_sborm.SmallSampleWarning")
above = stats.norm.sf


def model(target=1e-9, kind=sborm.ReliabilityConstraint, law=None, **vector):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None), initialize=1)
    m.cost = pyo.Objective(expr=m.x)
    m.shift = pyo.Param(initialize=0.0, mutable=True)
    m.v = sborm.RandomVector({"unused": stats.expon(), "load": law or stats.norm()}, **vector)
    m.safe = kind(limit_states=m.v["load"] + m.shift <= m.x, target=target)
    return m


def solve(m, **options):
    return pyo.SolverFactory("sborm").solve(m, **options)


@pytest.mark.parametrize("name", ["hidden mode", "hidden inside", "hidden pair", "correlated", "substation"])
def test_the_true_probability_is_near_the_target(name):
    case = CASES[name]
    m = case.build(case.target, 103, True)  # with this seed the substation meets a snag
    results = solve(m)
    assert results.solver.termination_condition == Condition.locallyOptimal
    assert results.problem.lower_bound == -np.inf
    assert case.truth().probability([x.value for x in m.x.values()], True) / case.target == pytest.approx(
        1, abs=0.12
    )
    assert m.safe.evaluate().meets_target
    # Members whose safe values are huge must not pass for ties, each of which takes a check.
    assert (results.extra_info.history.action == "check").sum() < 20


def test_the_truss_meets_the_beta_of_a_code():
    m = truss_code.build()
    pyo.assert_optimal_termination(solve(m))
    true = truss_code.failure_probability([area.value for area in m.area.values()], 10_000)
    assert true / above(5.2) == pytest.approx(1, abs=0.12)


def test_a_far_rarer_failure_in_large_units_counts_in_a_buffered_target():
    m = model(1e-8, sborm.BufferedReliabilityConstraint)
    m.y, m.w = pyo.Var(bounds=(0, 20)), sborm.RandomVector({"load": stats.norm()})
    m.cost.expr += m.y
    m.safe.deactivate()
    m.both = sborm.BufferedReliabilityConstraint(
        limit_states=[m.v["load"] - m.x, 1e6 * (m.w["load"] - m.y)], target=1e-8
    )
    pyo.assert_optimal_termination(solve(m))
    levels = -np.linspace(0.01, 1, 500)
    excess = [stats.norm.pdf(z) - z * above(z) for z in (m.x.value + levels, m.y.value + levels / 1e6)]
    assert ((excess[0] + 1e6 * excess[1]) / -levels).min() == pytest.approx(1e-8, rel=0.1)


def test_a_discrete_load_gets_its_exact_quantile():
    m = model(1e-8, law=stats.poisson(3))
    pyo.assert_optimal_termination(solve(m))
    assert m.x.value == pytest.approx(stats.poisson(3).isf(1e-8))


def test_a_bounded_load_that_is_covered_passes_validation():
    m = model(1e-8, law=stats.bernoulli(0.01))
    pyo.assert_optimal_termination(solve(m, confidence=0.95))
    assert m.x.value == pytest.approx(1)


def test_a_tail_without_a_mean_is_no_success(monkeypatch):
    monkeypatch.setattr(strategy, "_MOST_ROUNDS", 3)
    m = model(1e-8, sborm.BufferedReliabilityConstraint, stats.pareto(0.9))
    results = solve(m)
    assert results.solver.termination_condition == Condition.minStepLength and m.x.value == 1
    assert "too heavy" in results.solver.message


@pytest.mark.parametrize("scales", [[1, 2, 4, 8], [1, 0.8, 4, 8]], ids=["never", "until refuted"])
def test_samples_that_do_not_agree_load_no_design(monkeypatch, scales):
    draw, factors = Sampler.draw, iter(scales)

    def ever_worse(sampler, error):
        samples = draw(sampler, error)
        samples._weights = samples._weights * next(factors)
        return samples

    monkeypatch.setattr(Sampler, "draw", ever_worse)
    monkeypatch.setattr(strategy, "_MOST_ROUNDS", 3)
    m = model(kind=sborm.BufferedReliabilityConstraint)
    results = solve(m)
    assert results.solver.termination_condition == Condition.minStepLength and m.x.value == 1
    assert "did not agree" in results.solver.message


def test_a_limit_loads_no_design_that_new_samples_have_not_seen():
    m = model(kind=sborm.BufferedReliabilityConstraint)
    m.cost.expr = m.x**2
    assert solve(m, iteration_limit=1).solver.termination_condition == Condition.maxIterations
    assert solve(m, time_limit=0).solver.termination_condition == Condition.maxTimeLimit
    assert m.x.value == 1


def test_a_target_out_of_reach_is_not_called_proven():
    m = model(kind=sborm.BufferedReliabilityConstraint)
    m.x.setub(5)
    results = sborm.plugins.solver.SbormSolver().solve(m, raise_exception_on_nonoptimal_result=False)
    assert results.termination_condition.name == "locallyInfeasible"
    assert "cannot be met on adaptive samples" in results.extra_info.message


def test_runs_repeat_for_a_seed_on_any_workers():
    designs = []
    with ThreadPoolExecutor(2) as executor:
        for seed, options in [(1, {"threads": 1}), (1, {"threads": 3}), (1, {"executor": executor}), (2, {})]:
            solve(m := model(kind=sborm.BufferedReliabilityConstraint, seed=seed), **options)
            designs.append(m.x.value)
    assert designs[0] == designs[1] == designs[2] != designs[3]


def test_a_confidence_covers_adaptive_and_plain_constraints_on_one_vector(capsys):
    m = model()
    m.y = pyo.Var(bounds=(0, 10))
    m.cost.expr += m.y
    m.soft = sborm.BufferedReliabilityConstraint(limit_states=m.v["load"] <= m.y, target=0.05)
    table = solve(m, confidence=0.95, tee=True).extra_info.validation
    assert list(table.index) == ["safe", "soft"] and (table.upper_bound <= table.target).all()
    assert 0.85e-9 < above(m.x.value) < 1e-9
    log = capsys.readouterr().out
    assert "adaptive samples" in log and "7,600 samples" in log


def test_the_analyses_work_and_never_use_stale_samples():
    m = model(kind=sborm.BufferedReliabilityConstraint, law=stats.expon())
    results = solve(m)
    own, fresh, why = m.safe.evaluate(), m.safe.evaluate(seed=1), sborm.explain(m.safe, results)
    assert (own.source, fresh.source) == ("optimized", "fresh") and "adaptive samples" in repr(fresh)
    assert fresh.buffered_probability == pytest.approx(np.exp(1 - m.x.value), rel=0.06)
    assert why.marginal_cost == pytest.approx(-1e9, rel=0.06)
    assert m.clone().safe.evaluate().source == "optimized"
    pickled = pickle.dumps(m)
    assert len(pickled) < 50_000
    m = pickle.loads(pickled)
    m.shift = 10
    shifted = m.safe.evaluate()
    assert shifted.source == "model"
    assert shifted.failure_probability == pytest.approx(np.exp(10 - m.x.value), rel=0.1)
    costs = sborm.frontier(m, [1e-2, 1e-9])["cost"]
    assert costs.tolist() == pytest.approx(11 - np.log([1e-2, 1e-9]), abs=0.1)


def test_the_plot_of_a_heavy_tail_leaves_out_its_far_end():
    m = model(law=stats.pareto(3))
    m.x = 1000  # the quantile. A thousandth of the tail lies beyond ten times that.
    assert 7000 < sborm.plots.tail(m.safe).dataLim.xmax < 12_000


def test_the_feasible_region_has_its_boundary_at_the_true_quantile():
    from pyomo_sborm.analysis.design_plane import DesignPlane

    m = model()
    m.y = pyo.Var(bounds=(0, 1), initialize=0)
    m.cost.expr += m.y
    plane = DesignPlane(m, None, [(4, 8), None])
    assert np.interp(0, -plane.reliability()[0].excess[0], plane.ticks[0]) == pytest.approx(5.998, abs=0.04)


@pytest.mark.parametrize(
    "target, vector, is_adaptive",
    [
        (1e-2, {"sampling": "adaptive"}, True),
        (1e-2, {}, False),
        (1e-9, {"size": 1000}, False),
        (1e-9, {"size": 1000, "sampling": "adaptive"}, True),
    ],
)
def test_given_arguments_decide(target, vector, is_adaptive):
    assert model(target, **vector).safe.evaluate().is_adaptive is is_adaptive


def test_a_vector_from_an_earlier_pickle_keeps_its_plain_samples():
    m = model(1e-9)
    del m.v._source.is_adaptive
    m = pickle.loads(pickle.dumps(m))
    assert not compile_constraint(m.safe, Unknowns(), 0).is_adaptive


def test_a_size_that_reaches_the_tail_gets_plain_samples():
    assert not model(1e-2, sampling="adaptive").safe.evaluate(size=10_000).is_adaptive


def test_what_cannot_be_adaptive_says_why():
    with pytest.raises(sborm.ModelingError, match=r"data have none.*likelihood_ratios"):
        sborm.RandomVector({"load": [1.0, 2.0]}, sampling="adaptive").construct()
    with pytest.raises(sborm.ModelingError, match="'load' of 'v' are not accurate"):
        solve(model(1e-15, law=stats.uniform()))
    with pytest.raises(sborm.ModelingError, match="needs fixed ones"):
        pyo.TransformationFactory("sborm.extensive_form").apply_to(model(0.1, sampling="adaptive"))
    for source, arguments, reason in [
        ({0: [1.0, 2.0]}, {}, "holds data"),
        ({0: stats.norm()}, {"size": 10}, "its own size="),
        (stats.dirichlet([1, 2]), {}, "not normal"),
    ]:
        m = model(sampling="adaptive")
        m.w = sborm.RandomVector(source, **arguments)
        m.both = sborm.ReliabilityConstraint(limit_states=m.v["load"] + m.w[0] <= m.x, target=1e-9)
        with pytest.raises(sborm.ModelingError, match=f"'both' cannot have .* 'v' asks for.*{reason}"):
            solve(m)
    m = model(sampling="adaptive")
    m.p = pyo.Var(bounds=(1e-3, 0.1))
    m.safe.target.set_value(m.p)
    with pytest.raises(sborm.ModelingError, match="its target is a variable"):
        solve(m)


@pytest.mark.parametrize("std, is_defined", [(1.2, True), (2, False)])
def test_a_formula_may_be_undefined_only_far_beyond_the_tail(std, is_defined):
    m = model(1e-8, sborm.BufferedReliabilityConstraint, stats.norm(10, std))
    m.safe.limit_states["g"] = 3 - m.x * pyo.sqrt(m.v["load"])
    if is_defined:
        pyo.assert_optimal_termination(solve(m))
    else:
        with pytest.raises(sborm.EvaluationError, match=r"probability of about [2-4]e-07"):
            solve(m)


def test_a_pool_of_importance_samples_stays_near_the_tail():
    z = np.random.default_rng(0).normal(3, 2, 100_000)
    m = model(1e-8)
    m.safe.deactivate()
    m.w = sborm.RandomVector({"z": z}, likelihood_ratios=stats.norm.pdf(z) / stats.norm.pdf(z, 3, 2))
    m.own = sborm.BufferedReliabilityConstraint(limit_states=m.w["z"] <= m.x, target=1e-8)
    assert solve(m).extra_info.history.samples.max() < 25_000  # a tenth of them are in the tail
    assert m.x.value == pytest.approx(stats.norm.pdf(5.612) / 1e-8, abs=0.01)
