"""How often value and benefit are covered with a file, a second outcome, fairness or selection."""

from functools import cache

import numpy as np

from itrmodels import IntLF, SepL
from tests.benchmarks import proposals
from tests.benchmarks.files import through_file
from tests.benchmarks.harness import collect

RUNS = 400
FORMULA = "y ~ x1 + x2 + x3 + x4 + x5"


def _second(seed, n=200):
    return proposals.auxiliary_trial(seed, n, "sparse", "alike, correlated noise")


def _with_evidence(data, seed):
    theirs = _second(seed + 10**5).replace({"arm": {"A": "C"}})
    donor = SepL.from_formula(FORMULA, theirs, "arm", comparator="B").fit().rules["study"]
    return IntLF.from_formula(FORMULA, data, "arm", external=through_file(donor)).fit()


# How each is drawn, and how it is fitted.
DESIGNS = {
    "a file's evidence": (_second, _with_evidence),
    "a second outcome": (
        _second,
        lambda data, _: SepL.from_formula(FORMULA, data, "arm", auxiliary="second").fit(),
    ),
    "fairness": (
        lambda seed, n=400: proposals.fair_trial(seed, n, "another moderator"),
        lambda data, _: SepL.from_formula(FORMULA, data, "arm").fit(fair="subgroup"),
    ),
    "selection": (
        lambda seed, n=300: proposals.selection_trial(seed, n, "bowl"),
        lambda data, _: SepL.from_formula(FORMULA, data, "arm", kernel="rbf").fit(l1_ratio=1),
    ),
}


@cache
def population(name):
    return DESIGNS[name][0](10**6, 20_000)


def one_run(seed):
    rows = []
    for name, (draw, fit) in DESIGNS.items():
        results, new = fit(draw(seed), seed), population(name)
        benefit = np.mean(np.where(results.decision_function(new) >= 0, 1, -1) * new.contrast)
        truths = {"value": new.prognosis.mean() + benefit / 2, "benefit": benefit}
        table = results.evaluate().table.loc["study"]
        covered = {k: table.lower[k] <= truth <= table.upper[k] for k, truth in truths.items()}
        rows.append({"with": name, **covered})
    return rows


def tables(rows):
    return {"proposal_coverage": rows.groupby("with", sort=False).mean()}


def run(runs, jobs):
    return tables(collect(one_run, runs, jobs))
