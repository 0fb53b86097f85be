"""Pairwise and network meta-analysis of the average effects."""
