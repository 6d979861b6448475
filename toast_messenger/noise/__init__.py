"""Spectra, and the weights made of them."""
