"""Conventional targets, against order statistics, enumeration, quadrature and an exact MILP."""

import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_sborm as sborm
from case_studies.conventional import confidence, published
from case_studies.conventional.linear_programs import LinearProgram

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sborm.SmallSampleWarning")
Ending = pyo.TerminationCondition


def capacities(loads, upper=1e4, domain=pyo.Reals, vector=None, **target):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(loads)), bounds=(0, upper), domain=domain)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.v = sborm.RandomVector(dict(enumerate(loads)), **(vector or {}))
    m.safe = sborm.ReliabilityConstraint(limit_states=[m.v[i] <= m.x[i] for i in m.x], **target)
    return m


def solve(m, **options):
    return pyo.SolverFactory("sborm").solve(m, **options)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("is_weighted", [False, True])
def test_one_capacity_is_the_quantile_with_ties_and_weights(seed, is_weighted):
    rng = np.random.default_rng(seed)
    loads, target = rng.poisson(10 ** (seed % 3 + 0.5), 300), rng.choice([0.001, 0.05, 0.3, 0.9])
    weights = rng.lognormal(size=300) if is_weighted else np.ones(300)
    m = capacities([loads], vector={"weights": weights} if is_weighted else {}, target=target)
    results = solve(m)
    least = min(x for x in loads if weights[loads > x].sum() <= target * weights.sum() + 1e-9)
    assert results.solver.termination_condition == Ending.locallyOptimal
    assert results.problem.lower_bound == -np.inf
    assert m.x[0].value == pytest.approx(least, abs=1e-4) and m.x[0].value >= least


@pytest.mark.parametrize("name", published.KNOWN)
def test_published_optima(name):
    build, best, truth = published.KNOWN[name]
    betas = stats.norm.isf(truth(*published.solved_design(m := build(200_000))))
    assert m.cost() == pytest.approx(best, rel=0.01)
    assert min(betas) == pytest.approx(next(iter(m.safe.values())).beta, abs=0.06)


def test_units_do_not_matter():
    raw, other = (published.beam_in_other_units(50_000, factors) for factors in ([1, 1], [1e6, 1e-6]))
    assert other == pytest.approx(raw, rel=1e-6)


@pytest.mark.parametrize("has_integers", [False, True])
def test_small_linear_programs_are_safe_and_near_their_optima(has_integers):
    problems = [LinearProgram(seed, has_integers) for seed in range(5)]
    gaps = np.array([problem.found_cost() / problem.exact_cost() - 1 for problem in problems])
    assert gaps.min() > -1e-5 and np.median(gaps) < 1e-3


def test_whole_capacities_match_enumeration():
    loads = np.random.default_rng(0).poisson([[4], [9]], (2, 2000))
    m = capacities(loads, 30, pyo.Integers, target=0.05)
    pyo.assert_optimal_termination(solve(m))
    designs = itertools.product(range(31), repeat=2)
    assert m.cost() == min(a + b for a, b in designs if ((loads[0] > a) | (loads[1] > b)).sum() <= 100)


def test_rare_huge_loads_put_only_the_buffered_target_out_of_reach():
    m = capacities([np.append(np.arange(9905.0), np.full(95, 1e9))], target=0.01)
    pyo.assert_optimal_termination(solve(m))
    assert m.x[0].value == pytest.approx(9899)


def test_a_limit_state_of_exactly_zero_is_safe():
    m = capacities([np.arange(1000.0)], upper=899, target=0.1)
    pyo.assert_optimal_termination(solve(m))
    assert m.x[0].value == 899 and m.safe.evaluate().meets_target


def test_an_unreachable_target_is_not_said_to_be_proven():
    results = solve(capacities([np.arange(1000.0)], upper=898, target=0.1), load_solutions=False)
    assert results.solver.termination_condition == Ending.infeasible
    assert "failure probability is 0.101" in results.solver.message and "local" in results.solver.message


@pytest.mark.parametrize(("target", "ending"), [(0.04, Ending.locallyOptimal), (0.1, Ending.unbounded)])
def test_unbounded_only_if_all_that_bound_it_may_fail(target, ending):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None))
    m.cost = pyo.Objective(expr=-m.x)
    m.v = sborm.RandomVector({"a": np.append(np.linspace(1, 2, 50), np.zeros(950))})
    m.safe = sborm.ReliabilityConstraint(limit_states=m.v["a"] * m.x <= 1, target=target)
    assert solve(m, load_solutions=False).solver.termination_condition == ending


@pytest.mark.parametrize("limit", [1, 2, 3])
def test_a_limit_keeps_only_a_verified_design(limit):
    loads = np.random.default_rng(0).lognormal(0, [[0.3], [1]], (2, 5000))
    m = capacities(loads, target=0.05)
    results = solve(m, iteration_limit=limit)
    assert results.solver.termination_condition == Ending.maxIterations
    assert results.extra_info.history.iteration.max() <= limit
    assert ((loads[0] > m.x[0].value) | (loads[1] > m.x[1].value)).sum() <= 250


def test_beside_a_buffered_target_and_an_expectation_from_several_starts():
    m = capacities([np.arange(1000.0)], target=0.2)
    m.y = pyo.Var(bounds=(0, 2000))
    m.cost.expr += m.y + sborm.expectation(sborm.maximum(0, m.v[0] - m.x[0]))
    m.buffered = sborm.BufferedReliabilityConstraint(limit_states=m.v[0] <= m.y, target=0.2)
    with ThreadPoolExecutor(2) as executor:
        pyo.assert_optimal_termination(solve(m, starts=2, executor=executor))
    assert (m.x[0].value, m.y.value) == pytest.approx((799, 899.5))


def test_derivatives_frontier_and_plots():
    matplotlib.use("Agg")
    m = capacities([stats.expon.ppf((np.arange(20_000) + 0.5) / 20_000)] * 2, upper=10, target=0.05)
    m.x[1].setlb(9)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    why = sborm.explain(m.safe, solve(m))
    assert why.marginal_cost == m.dual[m.safe] == pytest.approx(-1 / 0.05, rel=0.02)
    assert why.gradient.loc["x[0]", "derivative"] == pytest.approx(-0.05, rel=0.02)
    table = sborm.frontier(m, [0.05, 0.1])
    assert table["x[0]"].tolist() == pytest.approx(-np.log([0.05, 0.1]), rel=1e-3)
    assert sborm.plots.frontier(table).get_xlabel() == "target failure probability"
    assert sborm.plots.tail(m.safe).get_legend().get_title().get_text() == "beta 1.64"
    boundary = sborm.analysis.design_plane.DesignPlane(m, None, [None, (9, 10)])
    holds = boundary.reliability()[0].excess[0] <= 0
    assert (holds == (boundary.ticks[0] > -np.log(0.05))).all()
    matplotlib.pyplot.close("all")


@pytest.mark.parametrize("cut_sets", [[(0,), (1,), (2,)], [(0, 1), (2,)]])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_extensive_form_is_exact(cut_sets, is_weighted):
    rng = np.random.default_rng(1)
    loads, weights = rng.uniform(1, 9, (3, 10)), rng.uniform(1, 3, 10) ** is_weighted
    m = capacities(
        loads, 10, vector={"weights": weights} if is_weighted else {}, target=0.3, cut_sets=cut_sets
    )
    pyo.TransformationFactory("sborm.extensive_form").apply_to(m)
    pyo.SolverFactory("highs").solve(m)

    def is_safe(x):
        fails = np.any([(loads > np.array(x)[:, None])[list(cut)].all(axis=0) for cut in cut_sets], axis=0)
        return weights[fails].sum() <= 0.3 * weights.sum() + 1e-9

    designs = itertools.product(*([0, *row] for row in loads))
    assert m.cost() == pytest.approx(min(map(sum, filter(is_safe, designs))), rel=2e-4)


def test_confidence_holds_the_true_target_without_a_buffer():
    found = np.array([confidence.true_probability("drawn", seed, 0.95) for seed in range(5)])
    assert 0.9 < np.median(found) / confidence.TARGET < 1


def test_beta_sets_the_target_and_survives_copies():
    m = capacities([np.arange(1000.0)], beta=3)
    assert m.safe.target() == pytest.approx(stats.norm.sf(3))
    m.safe.beta = 1
    m.x[0] = 899
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        found = copy.safe.evaluate()
        assert (copy.safe.beta, found.beta) == pytest.approx((1, stats.norm.isf(0.1)))
        assert found.beta_interval == pytest.approx(stats.norm.isf(found.failure_probability_interval[::-1]))
        assert found.meets_target and "beta" in repr(found)


@pytest.mark.parametrize(
    "given", [{}, {"target": 0.1, "beta": 2}, {"beta": "3"}, {"beta": np.nan}, {"beta": 50}]
)
def test_a_bad_beta_is_refused(given):
    with pytest.raises(sborm.ModelingError, match=r"beta"):
        capacities([np.arange(10.0)], **given)


def test_what_is_only_for_buffered_targets_refuses_by_name():
    m = capacities([np.arange(1000.0)], target=0.1)
    with pytest.raises(sborm.ModelingError, match="'safe' is a ReliabilityConstraint"):
        solve(m, method="proximal_bundle")
    with pytest.raises(sborm.ModelingError, match="'safe' is a ReliabilityConstraint"):
        pyo.TransformationFactory("sborm.linearize").apply_to(m)
