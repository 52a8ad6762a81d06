"""Full-order solvers."""
