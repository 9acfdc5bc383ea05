"""One folder per method: its equations on a block of subjects, and a thin estimator."""
