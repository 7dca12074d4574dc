"""Strategies wrap a search, and run it as often as they need."""
