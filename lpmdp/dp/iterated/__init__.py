"""Value iteration, with sums of its own. It shares no code with the other solvers."""
