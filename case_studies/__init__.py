"""Each file is a worked problem to copy, and each folder a measuring tool.

Run either from the checkout with `python -m case_studies.<name>`.
"""
