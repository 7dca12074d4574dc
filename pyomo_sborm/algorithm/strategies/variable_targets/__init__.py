"""Targets that are variables, met by a sequence of problems with fixed ones."""
