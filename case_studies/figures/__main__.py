"""Draws the figures of the documentation: `python -m case_studies.figures [folder]`."""

import sys
from pathlib import Path

import pyomo.environ as pyo
from PIL import Image

from case_studies import cantilever, substation, truss
from pyomo_sborm import explain, frontier, plots


def save(ax, title: str, path: Path) -> None:
    ax.set_title(title, loc="left")
    ax.figure.savefig(path, dpi=110)
    Image.open(path).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    solver = pyo.SolverFactory("sborm")

    m = truss.build(truss.inputs())
    pyo.assert_optimal_termination(solver.solve(m))
    save(plots.tail(m.safe), "Truss at target 0.001: the buffer offsets the failures", folder / "tail.png")

    table = frontier(cantilever.build(cantilever.inputs()), [0.05, 0.02, 0.01, 0.005, 0.002, 0.001])
    save(plots.frontier(table), "Cantilever: the cost of reliability", folder / "frontier.png")

    m = cantilever.build(cantilever.inputs(), target=1e-2)
    m.ratio = pyo.Constraint(expr=m.bar <= 0.1 * m.moment)
    pyo.assert_optimal_termination(solver.solve(m))
    ax = plots.feasible_region(m, xlim=(900, 1500))
    save(ax, "Cantilever at target 0.01, with bar ≤ moment / 10", folder / "region.png")

    m = substation.build(substation.inputs())
    results = solver.solve(m)
    pyo.assert_optimal_termination(results)
    save(plots.convergence(results), "Substation: convergence", folder / "convergence.png")
    save(plots.shares(explain(m.safe)), "Substation: the cut-sets in the tail", folder / "shares.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[2] / "docs" / "images")
