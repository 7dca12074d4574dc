"""Reads lists of cut-sets."""
