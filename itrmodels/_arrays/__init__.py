"""The immutable arrays of the studies, the settings of a fit, and the folds."""
