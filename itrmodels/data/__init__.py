"""Frames and formulas to checked, immutable study arrays."""
