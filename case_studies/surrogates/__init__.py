"""How many runs a surrogate takes, and how true its designs are."""
