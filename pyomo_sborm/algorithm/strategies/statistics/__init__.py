"""Expectations and superquantiles, solved as buffered constraints."""
