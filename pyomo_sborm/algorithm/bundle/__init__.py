"""S-BORM as published: a proximal bundle method on the difference-of-convex subproblem."""
