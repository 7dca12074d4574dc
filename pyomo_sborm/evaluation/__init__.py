"""Samples, array programs, sweeps and tail statistics. Imports no Pyomo."""
