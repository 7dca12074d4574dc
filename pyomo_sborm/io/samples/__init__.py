"""Reads tables of samples."""
