"""Approximate inverses of the system. `choices` lists them."""
