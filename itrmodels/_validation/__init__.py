"""A finished fit, and its evaluations, bootstraps and comparisons."""
