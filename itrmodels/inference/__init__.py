"""Value scores, cross-fitting, the bootstrap and model comparison."""
