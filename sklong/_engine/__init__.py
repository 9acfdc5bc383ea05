"""Cuts a panel into blocks, sums over them, and solves estimating equations. It knows no model."""
