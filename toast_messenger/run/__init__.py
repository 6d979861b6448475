"""One job from start to end: read, estimate, solve, report."""
