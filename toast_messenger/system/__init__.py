"""A x = b: blocks, the survey, sums over ranks, and the right-hand sides."""
