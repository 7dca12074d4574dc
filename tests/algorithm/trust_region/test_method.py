"""The default method on continuous problems, against closed forms and SLSQP."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

from case_studies import substation
from pyomo_sborm import BufferedReliabilityConstraint, RandomVector
from tests.algorithm.nonlinear_cases import CASES, LOADS
from tests.algorithm.truth import Case, design, draws, solve, superquantile

LOAD = LOADS["a"]
NEEDED = superquantile(LOAD, 0.02)


def total(x, f):
    return sum(x)


def pair(limit_states, **changes):
    return Case(
        **{"bounds": [(0, 10)] * 2, "cost": total, "limit_states": limit_states, "samples": LOADS} | changes
    )


def ending(model, **options):
    results = pyo.SolverFactory("sborm").solve(model, subsolver="highs", **options)
    return str(results.solver.termination_condition), results.solver.message


@pytest.mark.parametrize("name", [name for name in CASES if "kink" not in name])
def test_nonlinear_problems_match_slsqp(name):
    case = CASES[name]
    m = case.build()
    solve(m, subsolver="highs")
    x = design(m)
    assert case.is_feasible(x)
    middle = np.array([(lower + min(upper or 20, 20)) / 2 for lower, upper in case.bounds])
    assert case.cost(x, np) == pytest.approx(case.slsqp([1.05 * x + 0.01, middle]), rel=1e-5, abs=1e-6)


def test_a_kink_does_not_stop_the_descent():
    case = CASES["kink along the path"]
    m = case.build()
    solve(m)
    along_it = Case([(0, 10)], lambda x, f: 3 * x[0], lambda x, v, f: [v["a"] - x[0] * v["b"]], LOADS)
    assert m.cost() == pytest.approx(along_it.slsqp([[5.0]]), rel=1e-5)


def test_the_short_column_is_the_published_one():
    m = CASES["short column"].build()
    solve(m)
    assert design(m) == pytest.approx([8.68, 25], rel=0.02)  # Dakota's manual


@pytest.mark.parametrize(
    "name", ["short column", "three curves", "nonlinear parallel pair", "nonlinear equations"]
)
@pytest.mark.parametrize("units", [(1e6, 1, 1), (1e-6, 1, 1), (1, 1e6, 1e-6), (1, 1e-6, 1e6)])
def test_units_do_not_matter(name, units):
    plain, rescaled = CASES[name].build(), CASES[name].build(*units)
    solve(plain, subsolver="highs")
    solve(rescaled, subsolver="highs")
    assert design(rescaled, units[0]) == pytest.approx(design(plain), rel=1e-6)


@pytest.mark.parametrize("bounds", [(0, 50), (0, 1e12), (None, None)])
def test_an_exponential_load_needs_its_closed_form(bounds):
    case = Case(
        [bounds], total, lambda x, v, f: [v["load"] - x[0]], draws(400_000, load=stats.expon()), target=0.01
    )
    m = case.build()
    assert solve(m).solver.termination_condition == "optimal"
    assert m.x[0].value == pytest.approx(superquantile(case.samples["load"], 0.01), rel=1e-7)
    assert m.x[0].value == pytest.approx(1 - np.log(0.01), rel=0.015)


def test_importance_sampling_reaches_a_rare_target():
    y = np.random.default_rng(0).normal(5, 1, 20_000)
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=m.x)
    m.v = RandomVector({"y": y}, likelihood_ratios=stats.norm.pdf(y) / stats.norm.pdf(y, 5))
    m.safe = BufferedReliabilityConstraint(limit_states=[m.v["y"] - m.x], target=1e-7)
    solve(m)
    assert m.x.value == pytest.approx(stats.norm.pdf(stats.norm.isf(1e-7)) / 1e-7, rel=2e-3)


def test_every_start_reaches_the_same_substation():
    m = substation.build(substation.inputs(), target=1e-2)
    starts = solve(m, starts=5).extra_info.starts
    assert starts.cost.max() <= 1.002 * starts.cost.min() < 34


@pytest.mark.parametrize("start", [[9, 0], [0, 9], [5, 5]])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_parallel_pair_strengthens_its_cheaper_member(start, nonlinear):
    def states(x, v, f):
        return [v["a"] - (f.exp(size) - 1 if nonlinear else size) for size in x]

    m = pair(states, cost=lambda x, f: 1.5 * x[0] + x[1], cut_sets=[(0, 1)], start=start).build()
    solve(m)
    assert design(m) == pytest.approx([0, np.log1p(NEEDED) if nonlinear else NEEDED], abs=1e-4)


def test_explore_can_be_turned_off():
    case = pair(
        lambda x, v, f: [v["a"] - size for size in x], cost=lambda x, f: 1.5 * x[0] + x[1], cut_sets=[(0, 1)]
    )
    m = replace(case, start=[9, 0]).build()
    solve(m, explore=False)
    assert design(m) == pytest.approx([NEEDED, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        (pair(lambda x, v, f: [v["a"] - x[0], -1.0]), [NEEDED, 0]),
        (pair(lambda x, v, f: [v["a"] - x[0], 99.0], cut_sets=[(0, 1)]), [NEEDED, 0]),
        (pair(lambda x, v, f: [v["a"] - x[0], -1.0], cut_sets=[(0, 1)]), [0, 0]),
        (
            pair(lambda x, v, f: [v["a"] - x[0], v["a"] - x[0]], cut_sets=[(0, 1), (1, 0), (0, 1)]),
            [NEEDED, 0],
        ),
        (pair(lambda x, v, f: [v["a"] - x[1], v["a"] - x[0]], cut_sets=[(0, 1), (1,)]), [NEEDED, 0]),
        (pair(lambda x, v, f: [v["a"] - x[0] - 99]), [0, 0]),
        (pair(lambda x, v, f: [f.floor(v["b"] / 100) + 3 - x[0]]), [3, 0]),
        (pair(lambda x, v, f: [f.floor(v["b"] / 100) + 10 - x[0]]), [10, 0]),
    ],
    ids=[
        "constant in series",
        "failed constant in parallel",
        "safe constant in parallel",
        "duplicates",
        "not minimal",
        "slack",
        "all samples tie",
        "safe only at the bound",
    ],
)
def test_degenerate_systems(case, expected):
    m = case.build()
    solve(m)
    assert design(m) == pytest.approx(expected, abs=1e-6)
    assert m.safe.evaluate().buffered_probability <= case.target


def test_steps_into_undefined_ground_are_rejected():
    samples = draws(50_000, a=stats.uniform(1, 1), b=stats.uniform(0, 1))
    case = Case([(0, 10)], total, lambda x, v, f: [v["a"] - 9 * f.sqrt(x[0] - v["b"])], samples, start=[9])
    m = case.build()
    history = solve(m).extra_info.history
    assert history.cost.isna().any()
    assert case.is_feasible(design(m))
    assert not case.is_feasible(design(m) - 1e-4) or m.x[0].value < samples["b"].max() + 1e-4


def test_nan_outside_the_tail_is_never_safe():
    samples = draws(50_000, a=stats.norm(), b=stats.uniform(0, 1))
    samples["a"][123], samples["b"][123] = -5.0, 4.0
    m = Case(
        [(0, 10)], total, lambda x, v, f: [v["a"] - x[0], -f.sqrt(x[0] - v["b"]) - 9], samples, start=[9]
    ).build()
    solve(m)
    assert 4 <= m.x[0].value < 4.001


@pytest.mark.parametrize("nonlinear", [False, True])
def test_an_unreachable_target_reports_the_best_probability(nonlinear):
    samples = draws(200_000, load=stats.expon())
    m = Case(
        [(0, 3)], total, lambda x, v, f: [v["load"] - (x[0] ** 2 / 3 if nonlinear else x[0])], samples
    ).build()
    condition, message = ending(m)
    assert condition == "infeasible"
    assert float(message.split("found is ")[1].split(",")[0]) == pytest.approx(np.exp(1 - 3), rel=0.02)
    assert m.x[0].value is None


@pytest.mark.parametrize(
    "case",
    [
        pair(lambda x, v, f: [v["a"] - x[0]], bounds=[(0, 10), (None, 0)]),
        pair(lambda x, v, f: [v["a"] - x[0]], bounds=[(0, None), (0, 1)], cost=lambda x, f: x[1] - x[0]),
        pair(
            lambda x, v, f: [v["a"] - x[0] ** 2],
            bounds=[(1, None), (0, 1)],
            cost=lambda x, f: x[1] - x[0] ** 2,
        ),
    ],
)
def test_unbounded_models_say_so(case):
    assert ending(case.build())[0] == "unbounded"


def test_an_unbounded_ray_does_not_hide_an_unreachable_target():
    assert (
        ending(pair(lambda x, v, f: [v["a"] - x[0]], bounds=[(0, 1), (None, 0)]).build())[0] == "infeasible"
    )


def test_a_steep_price_of_reliability_is_not_taken_for_unboundedness():
    m = pair(lambda x, v, f: [v["a"] - x[0] - 1e-7 * x[1]], bounds=[(0, 1), (None, None)]).build()
    solve(m)
    assert m.x[1].value == pytest.approx(1e7 * (NEEDED - 1), rel=1e-6)


def test_an_infeasible_host_is_told_from_an_unreachable_target():
    case = pair(lambda x, v, f: [v["a"] - x[0]])
    assert "by itself" in ending(replace(case, rows=lambda x, f: [x[0] ** 2 + x[1] ** 2 + 1]).build())[1]
    assert (
        "lowest buffered" in ending(replace(case, rows=lambda x, f: [x[0] ** 2 + x[1] ** 2 - 1]).build())[1]
    )


def summed(x, v, f):
    return [v["a"] - x[0] - x[1]]


def squares(x, f):
    return x[0] ** 2 + x[1] ** 2


@pytest.mark.parametrize(
    ("case", "cost"),
    [
        (pair(summed, cost=squares, bounds=[(0, 1e20)] * 2), NEEDED**2 / 2),
        (pair(summed, cost=squares, bounds=[(0, None)] * 2, start=[1e-8, 1]), NEEDED**2 / 2),
        (pair(summed, cost=lambda x, f: squares(x, f) + 1e9 * x[2], bounds=[(0, 10)] * 3), NEEDED**2 / 2),
        (
            pair(summed, cost=lambda x, f: squares(x, f) + 1e6 * (x[2] - 1), bounds=[(1, 9)] * 3),
            NEEDED**2 / 2,
        ),
        (
            pair(
                summed,
                cost=lambda x, f: -sum(x),
                bounds=[(-1e9, 1e9)] * 2,
                rows=lambda x, f: [squares(x, f) - 50],
            ),
            -10,
        ),
        (
            pair(lambda x, v, f: [v["a"] + x[0] ** 2 - 9], cost=lambda x, f: -(x[0] ** 2), bounds=[(-5, 5)]),
            NEEDED - 9,
        ),
        (pair(lambda x, v, f: [v["a"] - x[0], f.floor(x[1]) - 99]), NEEDED),
        (pair(lambda x, v, f: [v["a"] - x[0] - f.floor(x[1] / 99)]), NEEDED),
        (
            pair(
                lambda x, v, f: [v["a"] - x[1]],
                cost=lambda x, f: x[0],
                bounds=[(0, None)] * 2,
                equations=lambda x, f: [x[0] - 1e9 * x[1]],
            ),
            1e9 * NEEDED,
        ),
    ],
    ids=[
        "1e20 for no bound",
        "a start just off zero",
        "a dear slack",
        "a large constant in the cost",
        "a small disc in wide bounds",
        "a start at the maximum",
        "a limit state with no slope",
        "a variable with no slope",
        "a long lever in the host",
    ],
)
def test_awkward_scales(case, cost):
    m = case.build()
    solve(m, subsolver="highs")
    assert m.cost() == pytest.approx(cost, rel=1e-5)


def test_a_limit_state_a_million_times_steeper_than_the_others():
    def states(x, v, f):
        return [1e6 * (12 - x[0] * x[1] ** 2), v["a"] - x[0] * v["b"]]

    m = pair(states, bounds=[(0.5, 20)] * 2).build()
    solve(m, iteration_limit=200)
    as_a_row = pair(lambda x, v, f: states(x, v, f)[1:], rows=lambda x, f: [12 - x[0] * x[1] ** 2])
    assert m.cost() == pytest.approx(as_a_row.slsqp([[8.0, 2.0]]), rel=1e-4)


def test_an_offset_does_not_loosen_a_row():
    disc = pair(
        lambda x, v, f: [v["a"] - 99],
        bounds=[(1e6, 1e6 + 1)] * 2,
        rows=lambda x, f: [(x[0] - 1e6) ** 2 + (x[1] - 1e6) ** 2 - 1, 1.45 - (x[0] - 1e6) - (x[1] - 1e6)],
    )
    assert ending(disc.build())[0] == "infeasible"
