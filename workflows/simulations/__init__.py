"""Simulated surveys, and the skies that they observe."""
