"""The solver and the transformations. Importing this registers them with Pyomo."""

from pyomo_sborm.plugins import extensive_form, linearize, solver

__all__ = ["extensive_form", "linearize", "solver"]
