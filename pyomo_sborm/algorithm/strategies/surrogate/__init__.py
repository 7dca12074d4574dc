"""Solves on surrogates of the black boxes that have a budget, and chooses their runs."""
