"""The effect model: evidence from each study, and its combination."""
