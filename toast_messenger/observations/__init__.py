"""The way from arrays to TOAST observations."""
