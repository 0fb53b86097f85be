"""Warnings about how a trial was designed and run."""
