"""Times sborm against what one would use otherwise. Run `python -m case_studies.benchmark`."""
