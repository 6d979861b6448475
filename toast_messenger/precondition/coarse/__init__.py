"""The preconditioner's term for the large scales that shared noise hides. `term` is the way in."""
