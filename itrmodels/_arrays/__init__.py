"""The immutable arrays of each study, the settings of a fit, and the folds.

Every later package uses these words:

    plus arm    the arm that a two-arm rule gives where f(x) >= 0, which is usually the comparator
    minus arm   the arm that it gives where f(x) < 0
    contrast    a patient's estimated outcome under the plus arm, minus that under the minus arm
    donor       another rule that shares an arm with this one, and from which it may borrow
    joint donor one whose patients are in the same hierarchical model as the rule's
    unit        what is independent: a patient, or a whole group under ``groups=``
    term        a column of the design matrix
"""
