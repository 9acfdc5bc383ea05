"""The generalised method of moments for time-dependent covariates."""
