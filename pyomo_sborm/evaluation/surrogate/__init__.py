"""Gaussian processes that stand in for a black box. Only a box with a budget imports them."""
