"""Optional parts of a run: more unknowns, and what is kept of the signal."""
