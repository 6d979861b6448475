"""TOAST's data in, arrays out. `streams` reads it, and `survey` makes the system of it."""
