"""Adaptive samples, which follow the tail of a system at one design."""
