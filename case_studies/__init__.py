"""Worked problems. Run one from the checkout with `python -m case_studies.<name>`."""
