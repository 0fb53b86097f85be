"""Models of the outcome, the propensities and lost data."""
