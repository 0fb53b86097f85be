"""From a fitted rule to a confirmed one: held-out scores, new trials, planning and imputations."""
