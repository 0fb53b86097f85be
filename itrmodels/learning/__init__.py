"""Contrasts into rules: the paper's algorithms."""
