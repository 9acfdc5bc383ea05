"""The covariance of the root of any estimating equations. It knows no model."""
