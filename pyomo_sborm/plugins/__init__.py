"""The solver and the transformations, registered with Pyomo."""
