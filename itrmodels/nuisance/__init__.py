"""Models of the outcome, the treatment, dropout and censoring."""
