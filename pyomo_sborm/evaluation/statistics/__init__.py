"""Tail statistics and confidence intervals of weighted samples."""
