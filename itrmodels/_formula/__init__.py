"""A formula into a design that is plain data."""
