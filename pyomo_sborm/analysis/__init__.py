"""Explanations, frontiers and plots of a design."""
