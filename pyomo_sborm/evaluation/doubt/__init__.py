"""What the error of a surrogate means for a system's probability."""
