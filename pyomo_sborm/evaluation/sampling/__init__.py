"""Samples: stored, mapped or drawn, with their distributions and weights."""
