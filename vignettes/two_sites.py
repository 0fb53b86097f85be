"""
Two sites and one rule file
===========================

Two sites borrow strength while exchanging only a rule file. The data are synthetic.
"""

from pathlib import Path

import pandas as pd
from options import read_options

from itrmodels import IntLS, SepL, datasets, load_rule


def donor_site(patients: pd.DataFrame, path: Path) -> None:
    """Learn a rule and publish it. The file holds no patient rows."""
    results = SepL.from_formula("hrsd_change ~ center(hrsd) + eeg1", patients, "arm").fit()
    results.rules["synthetic_2"].save(path)


def local_site(patients: pd.DataFrame, path: Path) -> None:
    """Borrow from the file. The local rule may use more covariates than the donor's."""
    model = IntLS.from_formula(
        "hrsd_change ~ age + hrsd + eeg1 + eeg2", patients, "arm", external=load_rule(path)
    )
    print(model.fit().summary())


# %%
# The donor site writes the file.

exchanged = read_options(__doc__).output / "snri_rule.json"
sites = dict(list(datasets.depression_trials().groupby("study")))
donor_site(sites["synthetic_2"], exchanged)
print(f"All that leaves the donor site:\n{exchanged.read_text()}")

# %%
# The other site borrows from it.

local_site(sites["synthetic_1"], exchanged)
