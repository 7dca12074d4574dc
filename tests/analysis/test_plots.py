import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure

from pyomo_sborm import BufferedReliabilityConstraint, ModelingError, RandomVector, explain, frontier, plots
from tests.analysis.small_models import capacity, solve, superquantile, two_members


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


def labelled(ax):
    return {label.split(",")[0]: artist for artist, label in zip(*ax.get_legend_handles_labels())}


def area(stairs):
    tops, edges, bottoms = stairs.get_data()
    return (tops - bottoms) @ np.diff(edges)


def test_convergence_shows_the_history(ax):
    m = two_members()
    results = solve(m)
    assert plots.convergence(results, ax) is ax
    assert labelled(ax)["violates a constraint"].get_xydata()[0].tolist() == [0, 9]
    assert labelled(ax)["no violation seen"].get_ydata()[-1] == pytest.approx(m.cost())
    assert labelled(ax)["result"].get_ydata()[0] == pytest.approx(m.cost())


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("x", [0.5, 2.5, 4, 6, 50])
def test_the_tail_areas_are_the_probabilities(ax, x, weighted):
    rng = np.random.default_rng(0)
    m = capacity({"load": rng.exponential(size=5000)}, weights=rng.random(5000) if weighted else None)
    m.x = x
    assert plots.tail(m.safe, ax) is ax
    drawn, evaluation = labelled(ax), m.safe.evaluate()
    assert area(drawn["failure"]) == pytest.approx(evaluation.failure_probability)
    assert area(drawn["failure"]) + area(drawn["buffer"]) == pytest.approx(evaluation.buffered_probability)
    assert drawn["quantile at the target"].get_xdata()[0] == evaluation.quantile


def test_the_tail_of_a_discrete_load(ax):
    m = capacity({"load": [0.0] * 990 + [5] * 10})
    plots.tail(m.safe, ax)
    assert area(labelled(ax)["buffer"]) == pytest.approx(0.04)


@pytest.mark.parametrize("by", ["cut_sets", "limit_states"])
def test_small_shares_are_gathered(ax, by):
    m = pyo.ConcreteModel()
    m.v = RandomVector(np.random.default_rng(0).normal(size=(4000, 20)))
    m.safe = BufferedReliabilityConstraint(limit_states={f"$_{q}_$": m.v[q] - 4 for q in m.v}, target=0.1)
    assert plots.shares(explain(m.safe), ax, by=by) is ax
    assert sum(bar.get_width() for bar in ax.patches) == pytest.approx(100)
    assert ax.get_yticklabels()[-1].get_text() == "9 others"


def test_the_frontier_marks_targets_without_a_design(ax):
    table = frontier(capacity(upper=3.6), [0.2, 0.05, 0.1])
    assert plots.frontier(table, ax) is ax
    assert ax.lines[0].get_xydata()[1:].tolist() == [[t, table.loc[t, "cost"]] for t in (0.1, 0.2)]
    assert list(labelled(ax)["no design"].get_xdata()) == [0.05]


def test_the_shaded_region_is_the_feasible_one(ax):
    m = two_members(nonlinear=True, size=2500)
    m.budget = pyo.Constraint(expr=m.a + m.b <= 12)
    m.shape = pyo.Constraint(expr=m.a * m.b >= 14)
    solve(m)
    design = [m.a.value, m.b.value]
    assert plots.feasible_region(m, ax, ylim=(0.5, 9)) is ax
    p, q, r = m.v.to_frame().to_numpy().T

    def is_feasible(a, b):
        risk = superquantile(np.maximum(1.5 * p - a**1.5 * r, q - np.exp(b / 2)), 0.05)
        return risk <= 0 and a + b <= 12 and a * b >= 14 and b <= 8

    (shade,) = ax.collections[0].get_paths()
    points = np.random.default_rng(0).uniform(0.5, [8, 9], (1000, 2))
    truth = np.array([is_feasible(*point) for point in points])
    assert 200 < truth.sum() < 800
    assert (shade.contains_points(points) != truth).sum() <= 2
    assert labelled(ax).keys() == {"feasible", "cost", "safe", "budget", "shape", "solution"}
    assert labelled(ax)["solution"].get_xydata().tolist() == [design] == [[m.a.value, m.b.value]]


def test_a_slice_with_an_equality_and_undefined_designs(ax):
    m = two_members(size=500)
    m.c = pyo.Var(initialize=2)
    m.link = pyo.Constraint(expr=m.a + m.c == m.b)
    m.safe.limit_states["b"] = m.v["q"] - 5 * pyo.log(m.b - 2)
    with pytest.raises(ModelingError, match="Choose two"):
        plots.feasible_region(m, ax)
    plots.feasible_region(m, ax, variables=(m.b, m.a))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "a")
    assert ax.collections[0].get_paths()[0].contains_points([(7, 7), (1, 7)]).tolist() == [True, False]
    b, a = ax.collections[-1].get_paths()[0].vertices.T
    assert b - a == pytest.approx(2)


def test_an_empty_region_says_so(ax):
    plots.feasible_region(two_members(size=500), ax, xlim=(0.5, 1))
    assert "no feasible design" in ax.texts[0].get_text()


def test_bad_arguments_are_named(ax):
    m = two_members(size=500)
    for call, message in [
        (lambda: plots.convergence(m, ax), "SolverFactory"),
        (lambda: plots.tail(m, ax), "BufferedReliabilityConstraint"),
        (lambda: plots.tail(m.safe, [ax]), "one matplotlib Axes"),
        (lambda: plots.shares(m.safe, ax), "result of explain"),
        (lambda: plots.shares(explain(m.safe), ax, by="cuts"), "'cut_sets' or 'limit_states'"),
        (lambda: plots.frontier(m, ax), "table that frontier"),
        (lambda: plots.feasible_region(m, ax, variables=(m.a, m.a)), "pair of different"),
        (lambda: plots.feasible_region(m, ax, xlim=(3, 1)), "'a' has no finite range"),
    ]:
        with pytest.raises(ModelingError, match=message):
            call()


def test_matplotlib_is_imported_late():
    code = "import sys; from pyomo_sborm import plots; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ImportError, match=r"plot. extra"):
        plots.tail(capacity().safe)
