"""
The paper's depression analysis
===============================

The tables and figures of the paper's section 5, on synthetic trials with the margins of its
Table 1. Who responds is made up, so the results show the workflow and nothing about depression.
"""

from options import read_options

from itrmodels import IntLF, IntLS, SepL, compare, datasets, screen_moderators

options = read_options(__doc__)
data = datasets.depression_trials()
clinical = ["age", "female", "education", "qids", "hrsd"]
eeg = [f"eeg{k}" for k in range(1, 11)]

# %%
# The two trials, as in Table 1.

print(data.groupby("study")[clinical].agg(["mean", "std"]).T.round(3))
print(data.groupby(["study", "arm"]).hrsd_change.agg(["size", "mean", "std"]).round(3))

# %%
# The strongest EEG moderators. To select inside an evaluation, use ``fit(screen=...)``.

print(screen_moderators("hrsd_change", eeg, data, "arm", k=3).T)

# %%
# Table 2: each method with both kinds of feature, clinical ones only, and EEG only.

models = {
    method.__name__ + suffix: method.from_formula("hrsd_change ~ " + " + ".join(terms), data, "arm")
    for suffix, terms in {"": clinical + eeg, "-CD": clinical, "-EEG": eeg}.items()
    for method in (SepL, IntLS, IntLF)
}
comparison = compare(models, n_splits=2 if options.small else 100, n_jobs=options.jobs)
print(comparison)
comparison.plot().savefig(options.output / "depression_comparison.png")

# %%
# The full model, on the primary outcome, two secondary ones and a subgroup.

results = models["IntLF"].fit()
print(results.summary())
for secondary in ("cgi_response", "qol_change"):  # each was measured in one study
    print(results.evaluate(outcome=secondary))
print(results.evaluate(by="female"))

# %%
# How stable the coefficients and the recommendations are.

bootstrap = results.bootstrap(5 if options.small else 200, n_jobs=options.jobs)
print(bootstrap)
print("Share of patients whose recommendation 90% of refits repeat:")
print((bootstrap.stability() >= 0.9).mean())

# %%
# Who is recommended what.

results.plot_heatmap().savefig(options.output / "depression_heatmap.png")

# %%
# The same, as means.

results.plot_profile().savefig(options.output / "depression_profile.png")
print("Wrote", results.report(options.output / "depression.html").name)
