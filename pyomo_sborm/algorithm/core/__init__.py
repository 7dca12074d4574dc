"""The problem as arrays, a point of it, scales, settings and outcomes."""
