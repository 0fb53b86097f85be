"""The adaptive regression."""
