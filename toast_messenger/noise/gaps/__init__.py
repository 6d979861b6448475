"""Bridges: linear fills of the flagged samples."""
