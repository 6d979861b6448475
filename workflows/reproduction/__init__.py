"""The solves and figures behind `paper`."""
