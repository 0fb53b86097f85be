"""Confirming a fitted rule: new trials, sample sizes, subgroup analyses and multiple imputation."""
