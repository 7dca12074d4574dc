"""Expression graphs, their derivatives, and the array programs that they compile to."""
