"""The immutable arrays, the plan and the folds."""
