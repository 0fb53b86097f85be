"""Checking the public arguments."""
