"""TOAST operators, one to a module."""
