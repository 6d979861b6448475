"""TOAST's noise models: read as weights, and estimated from the streams."""
