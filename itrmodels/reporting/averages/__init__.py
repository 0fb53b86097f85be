"""The printed output of the average effects."""
