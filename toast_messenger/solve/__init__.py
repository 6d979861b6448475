"""The solvers, their cooling and their stopping. `plan` chooses, and `driver` runs."""
