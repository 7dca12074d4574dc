"""Plots of a solve and its design. Each draws on `ax`, or on a new figure, and returns the Axes."""

from pyomo_sborm.plots.charts import convergence, frontier, shares, tail
from pyomo_sborm.plots.region import feasible_region

__all__ = ["convergence", "feasible_region", "frontier", "shares", "tail"]
