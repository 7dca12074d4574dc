"""The penalized, linearized subproblem, and its solution by cutting planes."""
