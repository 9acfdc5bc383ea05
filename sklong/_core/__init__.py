"""Numerical building blocks on plain arrays. Imports NumPy and SciPy only."""
