"""What all estimators share: the order of a fit, stored state, predictions and standard errors."""
