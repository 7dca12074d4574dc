import io
import re
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

from case_studies import farmer, power_grid
from case_studies.two_stage import problems
from pyomo_sborm import (
    BufferedReliabilityConstraint,
    EvaluationError,
    ModelingError,
    Recourse,
    ReliabilityConstraint,
    all_of,
    black_box,
    expectation,
    frontier,
    maximum,
)
from pyomo_sborm.algorithm.core.outcome import Ending, Stop
from pyomo_sborm.algorithm.strategies.recourse import survey
from pyomo_sborm.algorithm.strategies.recourse.move_limits import MoveLimits
from pyomo_sborm.algorithm.strategies.recourse.rounds import Rounds
from pyomo_sborm.evaluation import deadline, progress
from pyomo_sborm.evaluation.recourse import simplex
from tests.evaluation.remote.executors import processes
from tests.two_stage import DEMANDS, cost_with_a_rare_vertex, cuts, ending, lacking, shop, solve, two_towns

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sborm.SmallSampleWarning")


def extensive_optimum(m):
    m = pyo.TransformationFactory("sborm.extensive_form").create_using(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m, options={"mip_rel_gap": 1e-8}))
    return pyo.value(next(m.component_data_objects(pyo.Objective, active=True)))


def test_the_farmer_has_the_published_optimum():
    m = farmer.build()
    assert extensive_optimum(m) == pytest.approx(108_390)
    results = solve(m)
    assert ending(results) == "optimal" and results.problem.upper_bound == pytest.approx(108_390)
    assert m.profit() == pytest.approx(108_390)
    assert list(m.acres.extract_values().values()) == pytest.approx([170, 80, 250])


@pytest.mark.parametrize(("seed", "unit", "money"), [(5, 1, 1), (4, 1e-6, 1e5), (6, 1e6, 1e-5)])
def test_it_equals_the_extensive_form(seed, unit, money):
    m = problems.build(seed, unit, money)
    results, true = solve(m), extensive_optimum(problems.build(seed))
    assert ending(results) == "optimal"
    assert m.cost() / money == pytest.approx(true, rel=1e-6)
    assert results.problem.lower_bound / money <= true + 1e-7 * abs(true)


@pytest.mark.parametrize(("unit", "price"), [(1, 1), (1e-9, 1e-6), (1e7, 1e5)])
def test_loss_of_load_is_as_cheap_as_with_the_cuts_listed(unit, price):
    m, listed = two_towns(unit, price), two_towns()
    m.safe = ReliabilityConstraint(limit_states=m.op.optimum <= 0, target=0.1)
    listed.safe = ReliabilityConstraint(
        limit_states=cuts(listed.x, listed.v["a"], listed.v["b"] / 1000), target=0.1
    )
    listed.op.deactivate()
    solve(listed)
    assert ending(solve(m)) == "locallyOptimal"
    assert (lacking(m) > 0).sum() == 40 and m.safe.evaluate().failure_probability == pytest.approx(0.1)
    assert m.cost() == pytest.approx(listed.cost(), rel=5e-3)


def test_the_extensive_form_of_a_loss_of_load_has_the_quantile():
    m = shop()
    m.op.short.setub(m.v["demand"])
    m.safe = ReliabilityConstraint(limit_states=m.op.optimum <= 0, target=0.4)
    assert extensive_optimum(m) == pytest.approx(30)


@pytest.mark.parametrize("kind", [ReliabilityConstraint, BufferedReliabilityConstraint])
def test_an_integer_design_may_tie_with_the_data(kind):
    m = shop([0.1 * 3 * n for n in (10, 20, 30, 40, 50)], domain=pyo.Integers)
    m.op.served.set_value(m.stock / 3 + m.op.short >= m.v["demand"] / 3)
    m.safe = kind(limit_states=m.op.optimum <= 0, target=0.2)
    solve(m)
    assert m.stock.value == (12 if kind is ReliabilityConstraint else 15) and m.safe.evaluate().meets_target


@pytest.mark.parametrize("joined", ["sum", "series", "parallel"])
def test_loss_of_load_in_several_blocks(joined):
    m = two_towns()
    m.op.deactivate()

    @m.Recourse(["a", "b"])
    def town(block, name):
        block.short = pyo.Var(bounds=(0, None))
        block.served = pyo.Constraint(expr=m.x["a"] + block.short >= m.v[name] / (1000 if name == "b" else 1))
        block.cost = pyo.Objective(expr=block.short)

    optima = {name: block.optimum for name, block in m.town.items()}
    m.safe = ReliabilityConstraint(
        limit_states=sum(optima.values()) if joined == "sum" else optima,
        failure=all_of("a", "b") if joined == "parallel" else None,
        target=0.1,
    )
    assert ending(solve(m)) == "locallyOptimal"
    deciding = DEMANDS.min(axis=0) if joined == "parallel" else DEMANDS.max(axis=0)
    assert m.cost() == pytest.approx(np.sort(deciding)[-41], rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_rare_vertex_is_found_on_threads_and_on_executors():
    with ThreadPoolExecutor(2) as threads, processes() as pool:
        options = [{"threads": 1}, {"threads": 2}, {"executor": threads}, {"executor": pool}]
        assert len({cost_with_a_rare_vertex(**each) for each in options}) == 1


def test_a_long_look_tells_its_progress(monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_NOTE", 0)
    monkeypatch.setattr(survey, "_LONGEST_CHUNK", 0)
    cost_with_a_rare_vertex(tee=(log := io.StringIO()))
    assert re.search(r"recourse on [\d,]+ samples: [\d.]+% done", log.getvalue())


def test_ctrl_c_stops_the_threads_and_leaves_the_model(monkeypatch):
    def interrupt():
        if threading.current_thread() is not threading.main_thread() and is_first.acquire(blocking=False):
            signal.raise_signal(signal.SIGINT)
            while True:  # until this batch is called off
                deadline.check_deadline()

    is_first = threading.Lock()
    monkeypatch.setattr(simplex, "check_deadline", interrupt)
    m = two_towns(demands=np.tile(DEMANDS, 4))
    m.safe = BufferedReliabilityConstraint(limit_states=m.op.optimum <= 0.1, target=0.1)
    with pytest.raises(KeyboardInterrupt):
        solve(m, threads=2)
    assert m.x["a"].value == 1.1 and ending(solve(m, threads=2)) == "optimal"


def test_no_time_at_all_is_an_ending():
    m = shop()
    m.safe = BufferedReliabilityConstraint(limit_states=m.op.optimum <= 5, target=0.4)
    assert ending(solve(m, time_limit=0)) == "maxTimeLimit"


def test_an_unbounded_relaxation_is_not_an_unbounded_model():
    m = shop(bounds=(0, None))
    m.stock.value = 0
    m.cost.set_value(m.stock + 4 * expectation(m.op.optimum))
    assert ending(solve(m)) == "optimal" and m.stock.value == pytest.approx(40)
    m.cost.set_value(4 * expectation(m.op.optimum) - m.stock)
    assert ending(solve(m)) == "unbounded"


def test_a_target_out_of_reach_is_proved_so():
    m = shop(bounds=(0, 30))
    m.safe = BufferedReliabilityConstraint(limit_states=m.op.optimum <= 5, target=0.4)
    results = solve(m)
    assert ending(results) == "infeasible" and "local" not in results.solver.message


def test_random_factors_kinks_and_nonlinear_sides():
    m = shop()
    m.cost.set_value(m.stock + 90 * expectation(1 / m.v["demand"] * maximum(0, m.op.optimum - 5)))
    assert extensive_optimum(m) == pytest.approx(25 + 90 * (10 / 40 + 20 / 50) / 5)
    assert ending(solve(m)) == "optimal"
    assert m.stock.value == pytest.approx(25)
    m.op.served.set_value(5 * pyo.sqrt(m.stock) + m.op.short >= m.v["demand"])
    m.cost.set_value(m.stock + 10 * expectation(m.op.optimum))
    assert ending(solve(m)) == "locallyOptimal" and m.stock.value == pytest.approx(64, rel=1e-5)


def test_a_block_that_the_design_does_not_enter_may_stand_either_way():
    m = shop()
    m.op.deactivate()
    m.other = Recourse()
    m.other.y = pyo.Var(bounds=(m.v["demand"], None))
    m.other.cost = pyo.Objective(expr=m.other.y)
    m.safe = BufferedReliabilityConstraint(limit_states=60 - m.other.optimum <= m.stock, target=0.4)
    assert ending(solve(m)) == "optimal" and m.stock.value == pytest.approx(45)


def test_confidence_and_the_frontier_see_the_true_optima():
    m = shop(stats.norm(30, 5), size=1000)
    m.safe = ReliabilityConstraint(limit_states=m.op.optimum <= 0, target=0.1)
    demands = np.sort(m.v.to_frame()["demand"])
    assert frontier(m, [0.1, 0.2])["cost"].tolist() == pytest.approx([demands[-101], demands[-201]])
    validation = solve(m, confidence=0.95).extra_info.validation.loc["safe"]
    assert validation["estimate"] == pytest.approx(stats.norm(30, 5).sf(m.stock.value), abs=0.015)
    assert 0.05 < validation["estimate"] < validation["upper_bound"] <= 0.1


def test_a_limit_leaves_a_true_bound_and_no_unverified_design():
    m = two_towns()
    m.safe = BufferedReliabilityConstraint(limit_states=m.op.optimum <= 0.1, target=0.1)
    stopped = solve(m, iteration_limit=2)
    assert ending(stopped) == "maxIterations" and m.x["pipe"].value == 1.1
    solve(m)
    assert 0 < stopped.problem.lower_bound < m.cost()


def test_a_gap_is_of_the_true_cost():
    m = two_towns(demands=3 * DEMANDS[:, :40])
    m.x.domain = pyo.Integers
    m.cost.set_value(m.cost.expr + 5 * expectation(m.op.optimum))
    results = solve(m, rel_gap=0.05)
    assert ending(results) == "optimal" and results.problem.upper_bound == pytest.approx(m.cost())
    assert (
        results.problem.lower_bound <= extensive_optimum(m) <= m.cost() <= 1.05 * results.problem.lower_bound
    )


def test_a_black_box_may_give_a_side_but_not_on_a_budget():
    def excess(m, budget):
        return black_box(lambda x, demand: demand - x, variables=m.stock, random=m.v["demand"], budget=budget)

    m = shop()
    m.op.served.set_value(m.op.short >= excess(m, None))
    m.safe = BufferedReliabilityConstraint(limit_states=m.op.optimum <= 5, target=0.4)
    assert ending(solve(m)) == "locallyOptimal" and m.stock.value == pytest.approx(40)
    m = shop()
    m.safe = BufferedReliabilityConstraint(limit_states=[m.op.optimum <= 5, excess(m, 100)], target=0.4)
    with pytest.raises(ModelingError, match="'safe' also uses the optimum of a Recourse"):
        solve(m)


def test_the_grid_loses_what_a_maximum_flow_cannot_carry():
    m, hours = power_grid.build(25), power_grid.peak_hours(25, 0)
    m.plant.set_values(dict.fromkeys(m.plant, 300))
    m.line.set_values(dict.fromkeys(m.line, 110))
    lost = []
    for _, hour in hours.iterrows():
        grid = nx.Graph([(a, b, {"capacity": 110 * hour[f"line {a}-{b}"]}) for a, b in m.line]).to_directed()
        grid.add_edges_from(("plants", bus, {"capacity": 300 * hour[f"plant {bus}"]}) for bus in m.plant)
        grid.add_edges_from((bus, "loads", {"capacity": hour[f"load {bus}"]}) for bus in power_grid.BUSES)
        lost.append(hour.filter(like="load").sum() - nx.maximum_flow_value(grid, "plants", "loads"))
    assert m.dispatch.response(range(25))["optimum"].tolist() == pytest.approx(lost, abs=1e-8)
    assert 0 < m.adequate.evaluate().failure_probability == pytest.approx(np.mean(np.array(lost) > 1e-8))


@pytest.mark.parametrize("kind", [ReliabilityConstraint, BufferedReliabilityConstraint])
def test_a_pilot_on_some_samples_only_starts_the_search(kind):
    demands = np.tile([1.0, 2.0, 2.0, 2.0], 700) * np.random.default_rng(2).uniform(9, 11, 2800)
    m, worst = shop(demands), np.sort(demands)[-561:]
    m.safe = kind(limit_states=m.op.optimum <= 1, target=0.2)
    results = solve(m)
    assert results.extra_info.history["samples"].iloc[0] < 400
    true = worst[0] if kind is ReliabilityConstraint else worst[1:].mean()
    assert m.stock.value == pytest.approx(true - 1, rel=1e-6)
    m.op.short.setub(1e6 * (m.v["demand"] - 9.1))
    with pytest.raises(EvaluationError, match="infeasible on sample") as raised:
        solve(m)
    assert demands[raised.value.number] < 9.1


def expiring(monkeypatch, when):
    """The limit falls at this check of the clock in a look, and the grace has no end. Gives the count."""
    checks = [0]

    def check():
        checks[0] += 1
        if checks[0] == when:
            raise Stop(Ending.TIME_LIMIT)

    monkeypatch.setattr(survey, "check_deadline", check)
    return checks


@pytest.mark.parametrize("kind", [ReliabilityConstraint, BufferedReliabilityConstraint])
def test_wherever_the_time_limit_falls_a_safe_start_leaves_a_safe_design(kind, monkeypatch):
    # The last samples fail in a way that the first ones never show.
    demands = np.random.default_rng(1).uniform(0.9, 1.1, (2, 2000))
    demands[:, -25:] = [[2.4], [0]]

    def stopped_at(when):
        m, checks = two_towns(demands=demands), expiring(monkeypatch, when)
        m.x.set_values(dict.fromkeys(m.x, 3))
        m.safe = kind(limit_states=m.op.optimum <= 0.01, target=0.01)
        message = solve(m).solver.message
        worst = np.sort(lacking(m, demands))[-21:]
        assert (worst[0] if kind is ReliabilityConstraint else worst[1:].mean()) <= 0.01 + 1e-12
        assert "meets every target" in message
        return checks[0]

    for when in range(1, stopped_at(0), 3 if kind is ReliabilityConstraint else 1):
        stopped_at(when)


def test_a_cautious_design_is_ready_before_an_integer_search(monkeypatch):
    def finish(rounds, *_):
        raise Stop(Ending.TIME_LIMIT)

    monkeypatch.setattr(Rounds, "_finish", finish)
    m = two_towns(demands=10 * DEMANDS)
    m.x.setub(None)
    m.x.set_values(dict.fromkeys(m.x, 0))
    m.x.domain = pyo.NonNegativeIntegers
    m.safe = ReliabilityConstraint(limit_states=m.op.optimum <= 0, target=0.1)
    assert ending(solve(m, time_limit=1000)) == "maxTimeLimit"
    assert 0 < (lacking(m, 10 * DEMANDS) > 0).sum() <= 40


def test_move_limits_spare_iterations(monkeypatch):
    def solved(**options):
        m = power_grid.build(20)
        m.adequate.deactivate()
        outputs = sum((100 - cost) * m.dispatch.output[bus] for bus, cost in power_grid.PLANT_COST.items())
        m.dispatch.lost_load.set_value(1000 * sum(m.dispatch.shed.values()) + outputs)
        m.cost.set_value(m.cost.expr + expectation(m.dispatch.optimum))
        return solve(m, **options), m

    results, m = solved()
    assert ending(results) == "optimal" and m.cost() == pytest.approx(extensive_optimum(m), rel=1e-6)
    monkeypatch.setattr(MoveLimits, "around", lambda *_: None)
    spent = int(results.extra_info.history["iteration"].iloc[-1])
    assert ending(solved(iteration_limit=spent)[0]) == "maxIterations"


@pytest.mark.parametrize("is_weighted", [False, True])
def test_an_expectation_over_many_samples_is_solved_on_groups(is_weighted):
    random = np.random.default_rng(3)
    demands, weights = random.lognormal(3, 0.3, 3001), random.random(3001) if is_weighted else None
    m = shop(demands, weights=weights)
    m.cost.set_value(m.stock + 4 * expectation(maximum(m.op.optimum, 2 * m.op.optimum - 3)))
    results = solve(m)
    # The cost is convex, and bends only at these stocks.
    stocks = np.append(demands, demands - 3)
    short = (np.maximum(0, demands - stock) for stock in stocks)
    true = min(x + 4 * np.average(np.maximum(s, 2 * s - 3), weights=weights) for x, s in zip(stocks, short))
    assert ending(results) == "optimal" and results.extra_info.history["samples"].max() <= 250
    assert results.problem.lower_bound <= true * (1 + 1e-12) and m.cost() == pytest.approx(true, rel=1e-6)
