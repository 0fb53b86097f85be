"""
Bridging: two arms that never met
=================================

One trial compared an SSRI with placebo, and another compared it with an SNRI. Which of the three
should a patient get? The data are synthetic, with the margins of the paper's Table 1, so the
results show the workflow and nothing about depression.
"""

import pandas as pd
from options import read_options

from itrmodels import IntLF, datasets

options = read_options(__doc__)
data = datasets.depression_trials()
results = IntLF.from_formula("hrsd_change ~ age + hrsd + eeg1", data, treatment="arm").fit()
results.plot_network().savefig(options.output / "bridging_network.png")
print(results.summary())

# %%
# No patient was randomized between placebo and the SNRI. That comparison goes through the SSRI,
# and holds only if each trial's effect would be the same in the other's patients. The findings say
# what speaks against it.

averages = results.average_effects()
print(averages)
print(averages.league())
averages.plot().savefig(options.output / "bridging_forest.png")

# %%
# The second trial's patients were more severely ill. ``target=`` reweights both trials to one
# population, here the patients of either with a score from 18 to 22.

shared = data[data.hrsd.between(18, 22)]
model = IntLF.from_formula("hrsd_change ~ age + hrsd + eeg1", data, treatment="arm", target=shared)
print(model.fit().average_effects().network.round(2))

# %%
# A trial of the SNRI against placebo would close the loop, even if only its paper were at hand.
# This synthetic one gives a direct estimate, which the network weighs against the indirect one.

paper = pd.DataFrame(
    {"study": "synthetic_3", "arm": ["SNRI", "placebo"], "n": 150, "mean": [9.0, 7.5], "sd": 7.5}
)
closed = results.average_effects(published=paper)
print(closed.network.round(2), closed.consistency.round(2), sep="\n")

# %%
# For single patients, ``effect`` compares any two connected arms. ``recommend`` leaves the choice
# open where both other arms beat the SSRI, unless you accept the bridge.

new = pd.DataFrame({"age": 40, "hrsd": 20, "eeg1": [-1.5, 0, 1.5]})
print(results.effect(new, arms=("SNRI", "placebo")).round(1))
print(results.recommend(new), results.recommend(new, indirect=True), sep="\n")

# %%
# Conclusion
# ----------
# Tailor the first choice, and leave the second open. Patients with a low ``eeg1`` do better on the
# SSRI than on either other arm. Against placebo, tailoring gains 1.6 points (95% CI 0.4 to 2.9)
# over giving everyone the SSRI; against the SNRI its gain is unclear. On average the SSRI leads
# both, though clearly only against placebo in the patients whom the trials share. Between
# placebo and the SNRI the trials cannot decide: the indirect interval includes no difference, and
# their patients and their results on the SSRI differ. That choice needs a trial of its own.
