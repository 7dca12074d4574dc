"""Rare targets against exact probabilities. Run `python -m case_studies.rare`."""
