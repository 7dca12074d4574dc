"""The command that reproduces the paper. CI also runs all of `python -m case_studies.paper --quick`."""

from itertools import product
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from case_studies.paper.__main__ import main
from case_studies.paper.grid import grid_search
from case_studies.paper.markdown import with_region
from case_studies.paper.problems import BEST_KNOWN, model, samples
from case_studies.paper.runs import best_run, run
from case_studies.paper.tables import EXAMPLES, TABLES


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_bundle_method_is_feasible_and_within_3_percent_from_the_midpoint(name):
    found = run(name, "proximal_bundle")
    assert found.buffered_probability <= 1e-3
    assert 0.9999 < found.cost / BEST_KNOWN[name][1e-3] < 1.03
    assert found.gradient_evaluations == 800 * (found.serious_steps + 1)


@pytest.mark.filterwarnings("ignore::pyomo_sborm.SmallSampleWarning")
def test_the_bundle_method_finishes_the_network_of_10062_cut_sets():
    m = model("network", 0.05, 100)
    pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m, method="proximal_bundle"))
    assert m.safe.evaluate().superquantile <= 0


def test_the_best_start_is_run_again():
    found = best_run("cantilever", "proximal_bundle", 2)
    assert found.cost == pytest.approx(BEST_KNOWN["cantilever"][1e-3], rel=1e-3)


def test_the_walk_along_the_edge_finds_the_best_of_the_whole_grid():
    v, designs = samples("cantilever", 4000), []
    for moment, bar in product(np.linspace(500, 1500, 15), np.linspace(50, 150, 15)):
        M, T, P = moment + v["dM"], bar + v["dT"], v["P"]
        after_root = np.minimum(15 * P / 8 - M, np.maximum(5 * P / 3 - M, 5 * P - M - 10 * T))
        g = np.maximum(np.minimum(5 * P / 16 - T, 5 * P - M), after_root)
        designs.append((2 * moment + bar, np.sort(g)[-200:].mean(), (g > 0).sum()))
    cost, _, failures = min(design for design in designs if design[1] <= 0)
    found = grid_search(model("cantilever", 0.05, 4000), 0.05, 15)
    assert found["buffered"].cost == pytest.approx(cost)
    assert found["conventional"].cost == pytest.approx(min(d[0] for d in designs if d[2] <= failures))


def test_writing_replaces_only_the_chosen_tables(tmp_path, capsys):
    page = tmp_path / "page.md"
    untouched = "<!-- table 1 -->\nkept\n<!-- end -->\n"
    page.write_text(f"<!-- table 4 -->\nstale\n<!-- end -->\n{untouched}<!-- table 6 -->\n<!-- end -->\n")
    main(["--quick", "--tables", "4", "6", "--starts", "2", "--write", str(page)])
    text = page.read_text()
    assert untouched in text and "stale" not in text
    rows = [line for line in text.splitlines() if "proximal_bundle" in line or "trust_region" in line]
    assert len(rows) == 4 and all("| 2751." in row for row in rows)
    assert rows[0] in capsys.readouterr().out


def test_a_page_without_the_region_is_refused_before_any_work(tmp_path, capsys):
    (tmp_path / "page.md").write_text("nothing")
    with pytest.raises(SystemExit):
        main(["--write", str(tmp_path / "page.md")])
    assert "<!-- table 1 -->" in capsys.readouterr().err


@pytest.mark.parametrize("name", TABLES)
def test_the_manual_has_a_place_for_every_table(name):
    page = (Path(__file__).parents[1] / "docs" / "paper.md").read_text("utf-8")
    assert "new table" in with_region(page, f"table {name}", "new table")
