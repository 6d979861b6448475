"""Spectra, gaps and the noise weight W(λ). Imports no TOAST."""
