"""Figures. Importing any of these modules loads Matplotlib.

A new plot is a function in the module for its subject, which takes its colours and panels from
``figures`` and returns the figure. A method of ``ITRResults`` imports it when called.
"""
