"""Our solvers against other packages: the same costs, budgets and seeds, and one recorder."""
