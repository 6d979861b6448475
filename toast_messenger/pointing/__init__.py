"""Compact pointing and its compiled kernels. Imports no TOAST."""
