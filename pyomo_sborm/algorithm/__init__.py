"""The outer loop, the step methods and their master problems."""
