"""Frames into checked trials."""
