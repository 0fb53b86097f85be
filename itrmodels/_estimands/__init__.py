"""Estimates for users: individual effects, their heterogeneity, and the recommended arm."""
