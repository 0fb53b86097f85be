"""Cross-fitted AIPW estimates of a rule's value, with their standard errors and intervals.

``aipw`` has the formulas of the score and of its variance, ``scores`` computes the scores of each
policy, and ``estimates`` turns them into standard errors. ``crossfit`` supplies the out-of-fold
recommendations and outcome models.
"""
