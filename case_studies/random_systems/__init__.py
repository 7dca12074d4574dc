"""Compares local optima with global ones: `python -m case_studies.random_systems`."""
