"""The feasible region in the plane of two variables."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_sborm.analysis.design_plane import DesignPlane, Surface
from pyomo_sborm.analysis.subject import check_constructed
from pyomo_sborm.arrays import Floats
from pyomo_sborm.plots.style import BLUE, GRAY, GREEN, INK, ORANGE, PURPLE, RED, SKY, axes_or_new, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHADE = "#D6E8F4"
_MOST_LABELS = 6
_ROW_TOLERANCE = 1e-6


def feasible_region(
    model: Any,
    ax: Axes | None = None,
    *,
    variables: tuple[Any, Any] | None = None,
    xlim: tuple[float, float] | None = None,
    ylim: tuple[float, float] | None = None,
) -> Axes:
    """The designs that meet every constraint, with contours of the cost and the current design.

    This takes a few hundred sweeps of the samples.

    Args:
        model: A model that the solver accepts.
        ax: The Matplotlib Axes to draw on, by default those of a new figure. They are returned.
        variables: The two to draw, if more than two are unfixed. The others keep their values.
        xlim: The range of the first, by default its bounds.
        ylim: The range of the second, likewise.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var([1, 2], bounds=(0, 1000), initialize=500)
        >>> m.cost = pyo.Objective(expr=m.x[1] + 2 * m.x[2])
        >>> m.v = sborm.RandomVector({"load": list(range(1000))})
        >>> excess = m.v["load"] - m.x[1] - m.x[2]
        >>> m.safe = sborm.BufferedReliabilityConstraint(limit_states=excess, target=0.2)
        >>> sborm.plots.feasible_region(m).figure.savefig("region.png")
    """
    check_constructed(model, "plots.feasible_region")
    plane = DesignPlane(model, variables, [xlim, ylim])
    ax = axes_or_new(ax)
    x, y = plane.ticks
    cost, rows = plane.cost_and_rows()
    reliability = plane.reliability()

    # An equality that varies over the plane leaves no area, so it is drawn only as a line.
    equalities = [row.component.equality and _crosses_zero(row.excess) for row in rows]
    areas = [row.excess - _ROW_TOLERANCE for row, is_equality in zip(rows, equalities) if not is_equality]
    areas += [surface.excess for surface in [*reliability, *plane.bounds()]]
    worst = np.max([np.full(cost.shape, -1e9), *map(_in_cells, areas)], axis=0)
    if (worst <= 0).any():
        ax.contourf(x, y, worst, [np.nanmin(worst) - 1, 0], colors=[_SHADE])
        ax.fill([], [], color=_SHADE, label="meets the inequalities" if any(equalities) else "feasible")
    else:
        ax.text(0.5, 0.5, "no feasible design found in this range", ha="center", transform=ax.transAxes)

    if np.isfinite(cost).any() and np.nanmin(cost) < np.nanmax(cost):
        contours = ax.contour(x, y, cost, 7, colors=GRAY, linewidths=0.7, linestyles=":")
        ax.clabel(contours, fmt="%g", fontsize="small")
        ax.plot([], [], ":", color=GRAY, linewidth=1, label="cost")
    _draw_boundaries(ax, plane, reliability, [BLUE, GREEN, SKY], 2)
    _draw_boundaries(ax, plane, rows, [ORANGE, PURPLE, INK], 1.3)

    design = [variable.value for variable in plane.variables]
    if (
        None not in design
        and x[0] - 1e-9 <= design[0] <= x[-1] + 1e-9
        and y[0] - 1e-9 <= design[1] <= y[-1] + 1e-9
    ):
        is_solved = any(surface.component._holds_optimized_design() for surface in reliability)
        label = "solution" if is_solved else "current design"
        ax.plot(*design, "*", color=RED, markersize=14, mec="white", clip_on=False, zorder=5, label=label)
    names = [literal(variable.name) for variable in plane.variables]
    ax.set(xlabel=names[0], ylabel=names[1], xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    return ax


def _crosses_zero(excess: Floats) -> bool:
    return bool((excess < 0).any() and (excess > 0).any())


def _in_cells(excess: Floats) -> Floats:
    """Roughly the distance to the boundary, so that the largest of several can be interpolated."""
    steps = np.hypot(*np.gradient(excess))
    usable = np.isfinite(steps) & (steps > 0)
    near = usable & (np.abs(excess) <= steps)
    return excess / (np.median(steps[near]) if near.any() else np.abs(np.nan_to_num(excess)).min() or 1.0)


def _draw_boundaries(
    ax: Axes, plane: DesignPlane, surfaces: list[Surface], colors: list[str], width: float
) -> None:
    """Members of an indexed constraint share one color and label, if there are many."""
    visible = [surface for surface in surfaces if _crosses_zero(surface.excess)]
    is_crowded = len({id(surface.component) for surface in visible}) > len(colors)
    names = [(s.component.parent_component() if is_crowded else s.component).name for s in visible]
    color_of = dict(zip(dict.fromkeys(names), cycle(colors)))
    for name, surface in zip(names, visible):
        ax.contour(*plane.ticks, surface.excess, [0], colors=color_of[name], linewidths=width)
    for name, color in list(color_of.items())[:_MOST_LABELS]:
        ax.plot([], [], color=color, linewidth=width, label=literal(name))
