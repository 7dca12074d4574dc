"""Master problems: the host in HiGHS or in a Pyomo model, with a subproblem written into it."""
