"""Unknowns that are solved for beside the map."""
