"""The case studies run as scripts, and their answers stand up to checks in plain NumPy."""

import runpy
import subprocess
import sys
from functools import partial

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest

from case_studies import (
    capacity_expansion,
    network,
    pipe_grid,
    portal_frame,
    process_design,
    substation,
    truss,
    truss_black_box,
)
from case_studies.benchmark import commitment, numpy_form
from case_studies.paper.problems import BEST_KNOWN, PROBLEMS, draw, samples
from pyomo_sborm import disconnected, explain
from tests.algorithm.truth import solve, superquantile
from tests.pages import ROOT

pytestmark = pytest.mark.filterwarnings("error::pyomo_sborm.ModelingWarning")

PLAIN = {
    "cantilever": numpy_form.cantilever_problem,
    "truss": numpy_form.truss_problem,
    "substation": numpy_form.substation_problem,
    "network": numpy_form.network_problem,
}


def values(model):
    return np.array([variable.value for variable in model.component_data_objects(pyo.Var)])


@pytest.mark.parametrize(
    "name",
    [
        "cantilever",
        "truss",
        "substation",
        "network",
        "three_modes",
        "fault_tree",
        "measured_data",
        "truss_black_box",
        "portfolio",
        "power_flow",
    ],
)
def test_a_script_meets_its_target(name, capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, f"case_studies.{name}", raising=False)
    runpy.run_module(f"case_studies.{name}", run_name="__main__")
    printed = capsys.readouterr().out
    assert "is met" in printed and "NOT met" not in printed


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_best_known_cost_is_reached(name):
    data = samples(name, 399_600)
    m = PROBLEMS[name][1](data)
    solve(m)
    assert m.cost() == pytest.approx(BEST_KNOWN[name][1e-3], rel=5e-4)
    assert PLAIN[name.split("_")[0]]().superquantile(values(m), data, 1e-3) <= 0


def test_the_rarer_cut_sets_of_the_network_count():
    data = draw(network.inputs(), 20_000)
    m = network.build(data, 0.02, complete=True)
    solve(m)
    complete = numpy_form.testing_problem(network.CHAINS, network.CHAIN_CUT_SETS)
    assert -1 < complete.superquantile(values(m), data, 0.02) <= 0


def test_the_substation_as_a_graph_has_the_same_optimum():
    lines = ["in-a", "in-b", "a-b", "a-c", "b-d", "c-e", "d-f", "e-g", "f-h", "g-h", "g-out", "h-out"]
    graph = nx.Graph([(*line.split("-"), {"part": q}) for q, line in enumerate(lines, start=1)])
    failure = disconnected(graph, "in", "out", edges="part")
    assert set(failure.minimal_cut_sets()) == set(substation.CUT_SETS)
    data = draw(substation.inputs(), 39_600)
    listed, drawn = substation.build(data, 0.01), substation.build(data, 0.01, failure=failure)
    solve(listed)
    solve(drawn)
    assert drawn.cost() == pytest.approx(listed.cost(), rel=1e-4)


def test_the_truss_as_a_black_box_matches_its_expressions():
    data = draw(truss.inputs(), 39_600)
    expressions, box = truss.build(data, 0.01), truss_black_box.build(data, 0.01)
    solve(expressions)
    solve(box)
    assert values(box) == pytest.approx(values(expressions), rel=1e-5)


def test_a_small_pipe_grid_is_safe_by_its_spanning_trees():
    m, grid = pipe_grid.build(side=4, size=1_000, target=0.1), nx.grid_2d_graph(4, 4)
    solve(m)
    bottlenecks = []
    for sample in m.v.to_frame().to_dict("records"):
        for pipe, edge in enumerate(grid.edges):
            grid.edges[edge]["weight"] = (
                sample["shaking"] - m.strength[min(map(sum, edge)) // 2]() * sample[pipe]
            )
        path = nx.shortest_path(nx.minimum_spanning_tree(grid), (0, 0), (3, 3))
        bottlenecks.append(max(grid.edges[edge]["weight"] for edge in nx.utils.pairwise(path)))
    assert -1e-5 < superquantile(np.array(bottlenecks), 0.1) <= 0


def test_every_period_of_the_expansion_is_adequate():
    m = capacity_expansion.build(target=0.05)
    assert solve(m).solver.termination_condition == "optimal"
    v, units = m.v.to_frame(), dict.fromkeys(m.plants, 0)
    for period, demand in capacity_expansion.PEAK_DEMAND.items():
        units = {plant: count + m.built[plant, period]() for plant, count in units.items()}
        supply = sum(capacity_expansion.PLANTS[plant][0] * count * v[plant] for plant, count in units.items())
        shortfall = demand * v["demand"] - capacity_expansion.EXISTING - supply - m.imports[period]()
        assert superquantile(shortfall.to_numpy(), 0.05) <= 0
        assert all(count % 1 == 0 for count in units.values())


def test_ipopt_and_highs_agree_on_the_reactor(ipopt):
    exact, linearized = process_design.build(0.01), process_design.build(0.01)
    assert solve(exact).extra_info.subsolver == "ipopt"
    solve(linearized, subsolver="highs")
    assert exact.cost() == pytest.approx(linearized.cost(), rel=1e-5)
    for m in (exact, linearized):
        assert all(abs(row.body() - row.upper()) < 1e-6 for row in (m.kinetics, m.balance))


def test_the_benchmark_command_compares_equal_answers(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("<!-- benchmark -->\n<!-- end -->\n")
    command = [sys.executable, "-m", "case_studies.benchmark", "cantilever", "--write", page]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    header, _, *rows = (line.split("|") for line in page.read_text().splitlines() if line.startswith("|"))
    ours, theirs = (dict(zip(map(str.strip, header), row, strict=True)) for row in rows)
    assert float(ours["Cost"]) == pytest.approx(float(theirs["Cost"]), rel=1e-5)
    assert float(ours["Superquantile"]) <= 0


@pytest.mark.filterwarnings("ignore::pyomo_sborm.SmallSampleWarning")
@pytest.mark.parametrize("name", commitment.CASES)
def test_the_commitment_benchmark_compares_equal_problems(name, monkeypatch):
    monkeypatch.setattr(commitment, "forecast_errors", partial(commitment.forecast_errors, size=100))
    case = commitment.CASES[name]._replace(units=6, hours=4, gap=1e-6)
    ours, theirs = (commitment.timed(case, 0, is_ours)[1] for is_ours in (True, False))
    assert ours == pytest.approx(theirs, rel=1e-5)


def test_a_small_portal_frame_is_safe_by_its_own_analyses():
    m = portal_frame.build(beta=1.0, size=700, budget=100)
    solve(m)
    depth, samples = m.depth.extract_values(), m.v.to_frame()
    # Only the samples that the surrogate ranks near the limit are analyzed, which keeps the test quick.
    tail = explain(m.safe).samples.index
    margins = []
    for v in samples.loc[tail[-20:]].to_dict("records"):
        found = portal_frame.analyze(depth, v)
        margins.append(
            max(found["beam"] / v["strength"], found["column"] / v["strength"], found["sway"] * 150 / 4)
        )
    assert margins[-1] == pytest.approx(1, abs=0.01) and min(margins) > 0.99
