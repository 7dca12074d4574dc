"""The finished runs of a black box that has a budget or a record."""
