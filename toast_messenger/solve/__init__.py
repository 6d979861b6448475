"""The linear system, its solvers and preconditioners. Imports no TOAST."""
