"""Classes of rules, and their solvers."""
