"""The default method: a trust region on an exact penalty function."""
