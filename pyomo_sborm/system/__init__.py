"""Failure events: gates, cut-sets and networks. Imports no Pyomo."""
