"""Optima of recourse blocks, solved on the dual vertices found so far."""
