"""Readers for samples, cut-sets and fault trees."""
