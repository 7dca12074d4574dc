"""Seeded random models, and a judge of the solver's verdicts on them that uses NumPy and SciPy alone."""
