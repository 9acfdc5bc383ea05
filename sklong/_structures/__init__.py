"""Links, families, working correlations and quadrature, on plain arrays."""
