"""
Quickstart
==========

Learn and evaluate treatment rules from two synthetic trials that share an SSRI arm.
"""

from itrmodels import IntLF, datasets

data = datasets.depression_trials()
results = IntLF.from_formula("hrsd_change ~ age + eeg1", data, treatment="arm").fit()
print(results.summary())

# %%
# Each rule chooses between its own trial's two arms. Where both of the other arms beat the SSRI,
# no trial has compared them, and the choice is left open.

print(results.recommend(data.head()))
