"""Evidence files: a study's regressions, in the place of its patients."""
