"""Quasi-least squares: another way to update the working correlation of GEE."""
