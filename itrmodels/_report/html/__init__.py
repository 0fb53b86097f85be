"""A report in the form of a trial paper."""
