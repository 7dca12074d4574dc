"""Passes over all samples, the screens that shorten them, and the pool of the worst samples."""
