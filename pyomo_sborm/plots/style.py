"""The Axes and colors that all plots use."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pyomo_sborm.errors import ModelingError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's palette, whose colors stay distinct under color blindness.
BLUE, ORANGE, RED, GREEN, PURPLE, SKY = "#0072B2", "#E69F00", "#D55E00", "#009E73", "#CC79A7", "#56B4E9"
GRAY, PALE, INK = "#8C8C8C", "#CFD4D9", "#222222"


def axes_or_new(ax: Axes | None) -> Axes:
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib (the 'plot' extra).") from error
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    if not isinstance(ax, Axes):
        raise ModelingError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def literal(name: object) -> str:
    """A name as a label. matplotlib would read text between dollar signs as mathematics."""
    return str(name).replace("$", r"\$")
