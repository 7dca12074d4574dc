"""Reproduces Tables 1 to 7 of Byun, de Oliveira and Royset 2023: `python -m case_studies.paper`."""
