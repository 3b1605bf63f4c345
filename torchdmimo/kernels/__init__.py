"""Private. The arcsine-law covariance as an operator: apply, solve, differentiate."""
