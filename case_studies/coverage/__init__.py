"""Measures how often intervals and `confidence=` hold: `python -m case_studies.coverage`."""
