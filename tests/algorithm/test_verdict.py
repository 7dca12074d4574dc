"""Each ending is true: on models with awkward scales, at limits, with every method, and on generated
models."""

import math
import shutil

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from case_studies.verdicts.runs import run
from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, SubsolverError, black_box
from tests.algorithm.truth import superquantile

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FLOW = np.random.default_rng(7).gumbel(20, 3, 3000)
PEAK = superquantile(FLOW, 0.05)


def pumps(upper=None, flow=FLOW):
    m = pyo.ConcreteModel()
    m.main, m.spare = pyo.Var(bounds=(0, upper)), pyo.Var(bounds=(0, upper))
    m.cost = pyo.Objective(expr=m.main + 3 * m.spare)
    m.v = RandomVector({"flow": flow})
    m.safe = BufferedReliabilityConstraint(limit_states=m.v["flow"] - m.main - m.spare, target=0.05)
    return m


def ending(m, **options):
    return str(pyo.SolverFactory("sborm").solve(m, **options).solver.termination_condition)


def assert_optimal(m, cost):
    results = pyo.SolverFactory("sborm").solve(m)
    assert results.solver.termination_condition == "optimal"
    assert m.cost() == approx(cost, rel=1e-6, abs=1e-7)
    assert cost - 1e-6 * (1 + abs(cost)) <= results.problem.lower_bound <= cost + 1e-9 * (1 + abs(cost))


@pytest.mark.parametrize("upper", [None, 1e9, 1e15])
@pytest.mark.parametrize("cap", [1e12, 1e25])
def test_huge_bounds_set_no_scale(upper, cap):
    m = pumps(upper)
    m.cap, m.share = pyo.Constraint(expr=m.main + m.spare <= cap), pyo.Constraint(expr=4 * m.spare >= m.main)
    assert_optimal(m, 1.4 * PEAK)


def test_rounding_noise_sets_no_scale():
    m, noise = pumps(), math.sin(math.pi)
    m.room = pyo.Constraint(expr=m.main + noise * m.spare <= 10)
    m.idle = pyo.Var(bounds=(0, None))
    m.cost.expr += m.idle
    m.safe.limit_states["g"] = m.v["flow"] - m.main - m.spare - noise * m.idle
    assert_optimal(m, 10 + 3 * (PEAK - 10))


@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1e4, 1e9])
def test_margins_follow_each_limit_state(unit):
    m = pumps(flow=[20.0, 25.0])
    m.del_component("safe")
    states = [m.v["flow"] - m.main - m.spare, unit * (m.v["flow"] / 5 - m.spare)]
    m.safe = BufferedReliabilityConstraint(limit_states=states, target=0.1)
    assert_optimal(m, 20 + 3 * 5)


def test_a_tail_of_zeros():
    assert_optimal(pumps(900, np.minimum(FLOW - 20, 0)), 0)


def test_a_target_that_is_missed_by_less_than_the_margin():
    m = pumps(PEAK / 2 - 1e-8)
    assert ending(m) == "infeasible"


def test_a_limit_keeps_a_design_that_was_not_yet_swept():
    m = pumps(100, np.tile(FLOW, 20))
    m.safe.limit_states["g"] = m.v["flow"] - m.main**2 - m.spare
    m.main.value, m.spare.value = 100, 0
    assert ending(m, iteration_limit=2) == "maxIterations"
    assert m.main.value < 50 and m.safe.evaluate().superquantile <= 0


def test_an_optimum_far_from_the_start_is_not_unbounded():
    m = pumps()
    m.cost.set_value((m.main - 1e12) ** 2 / 1e12 + m.spare)
    assert ending(m) == "locallyOptimal"
    assert m.main.value == approx(1e12, rel=1e-3)


def test_a_cost_that_only_approaches_its_floor_is_not_unbounded():
    m = pumps()
    m.cost.set_value(1 / (1 + m.main) + m.spare)
    assert ending(m) != "unbounded"


def test_tied_members_are_no_stopping_point():
    m = pumps(60)
    m.del_component("safe")
    states = {"spare": m.v["flow"] - m.spare, "main": m.v["flow"] - m.main}
    m.safe = BufferedReliabilityConstraint(limit_states=states, cut_sets=[("spare", "main")], target=0.05)
    m.tied = pyo.Constraint(expr=m.main >= m.spare)
    m.main.value = m.spare.value = 40
    assert ending(m, explore=False) == "locallyOptimal"
    assert m.cost() == approx(PEAK)


@pytest.mark.parametrize("has_ipopt", [True, False])
def test_a_start_where_a_violated_row_is_flat(has_ipopt, request):
    request.getfixturevalue("ipopt" if has_ipopt else "no_ipopt")
    m = pumps(100)
    m.offset = pyo.Var(bounds=(-3, 3))
    m.clear_of_axis = pyo.Constraint(expr=m.offset**2 >= 1)
    m.cost.expr += 2 * m.offset
    assert ending(m) == "locallyOptimal"
    assert m.cost() == approx(PEAK - 6)


def test_ipopts_local_infeasibility_is_checked(ipopt):
    m = pumps(100)
    m.offset = pyo.Var(bounds=(-3, 3))
    m.clear_of_axis = pyo.Constraint(expr=m.offset**2 >= 1)
    assert ending(m, subsolver="ipopt") == "locallyOptimal"
    assert m.cost() == approx(PEAK, rel=1e-5)


@pytest.mark.parametrize(("name", "program"), [("glpk", "glpsol"), ("cbc", "cbc")])
def test_other_subsolvers_verdicts(name, program):
    if shutil.which(program) is None:
        pytest.skip(f"{program} was not found")
    m = pumps()
    assert ending(m, subsolver=name) == "optimal" and m.cost() == approx(PEAK)
    m.clash = pyo.Constraint([1, -1], rule=lambda m, sign: sign * (m.main - m.spare) >= 1)
    assert ending(m, subsolver=name) == "infeasible"


@pytest.mark.parametrize("decimals", [3, 5])
def test_a_black_box_that_rounds(decimals):
    m = pumps(200)
    m.main.bounds = m.spare.bounds = (1, 200)
    loss = black_box(
        lambda x, flow: np.round(flow / x[0] + flow / x[1], decimals),
        variables=[m.main, m.spare],
        random=m.v["flow"],
    )
    m.safe.limit_states["g"] = loss - 1
    assert ending(m) == "locallyOptimal"
    assert m.cost() == approx((1 + 3**0.5) ** 2 * PEAK, rel=2e-3)


def test_the_check_finishes_the_bundle_methods_work_unless_told_not_to():
    def solved(**options):
        m = pumps(200)
        m.main.bounds = m.spare.bounds = (1, 200)
        m.safe.limit_states["g"] = m.v["flow"] * (1 / m.main + 1 / m.spare) - 1
        results = pyo.SolverFactory("sborm").solve(m, method="proximal_bundle", proximal_weight=10, **options)
        assert m.safe.evaluate().superquantile <= 0
        return results.solver.termination_condition, m.cost(), set(results.extra_info.history.action)

    best = (1 + 3**0.5) ** 2 * PEAK
    condition, cost, actions = solved()
    assert condition == "locallyOptimal" and cost == approx(best) and "check" in actions
    condition, cost, actions = solved(polish=False)
    assert condition == "minStepLength" and cost > (1 + 1e-6) * best and "check" not in actions


def test_the_bundle_methods_margin_survives_tied_samples():
    m = pumps(100, np.full(50, 0.7))
    m.safe.limit_states["g"] = m.v["flow"] - 0.3 * m.main
    ending(m, method="proximal_bundle", polish=False)
    assert m.main.value == approx(7 / 3, rel=1e-2) and m.safe.evaluate().superquantile <= 0


#: Generated models that once showed a fault, by what they need.
SEEDS = {
    "a wall among tied members": 29,
    "a limit on pivots": 53,
    "sizes from limit states outside the tail": 308,
    "no entries that crash HiGHS": 745,
    "the shallowest limit state's unit, and rows brought down to it": 1307,
    "a violation beneath a margin": 534,
    "a size for a kink of integers": 2422,
    "no bound from far away": 4585,
    "cuts that a wide margin does not excuse": 100229,
    "a look beyond a snag": 100968,
    "no size from a limit state that has vanished": 202700,
    "a fair weight where a steep member hides a shallow one": 203633,
    "a watchdog on cycles": 30073,
    "no bound from a master of another size": 30161,
    "a return to a better design that was passed": 30424,
    "doubled steps that leave a curved equation, and one weight for both its sides": 9014,
    "room for a nonlinear variable in an integer program": 21091,
    "room for a linear one if the relaxation is unbounded": 32572,
    "a host that is scaled anew": 32646,
    "changes in the separable model that are cut off": 10955,
    "a tie that is broken on one of two samples": 65940,
    "a look beyond a snag that the cuts have not reached": 18531,
    "ties checked again after a small gain": 11333,
}


def test_a_check_that_fails_supports_no_claim(monkeypatch):
    def fail(search, point):
        raise SubsolverError("no answer")

    monkeypatch.setattr("pyomo_sborm.algorithm.verdict.tie_breaks", fail)
    m = pumps(100)
    m.cost.set_value(m.main**2 + m.spare**2)
    assert ending(m) == "minStepLength" and m.cost() == approx(PEAK**2 / 2)


@pytest.mark.parametrize("seed", [*SEEDS.values(), *range(9015, 9115)])
def test_generated_models_get_true_verdicts(seed):
    judgement = run(seed, subsolver="highs", time_limit=60)
    assert judgement.kind == "right", judgement
