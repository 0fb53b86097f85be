"""The nuisance models: of the outcome, the propensity, censoring and missing data."""
