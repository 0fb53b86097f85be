"""The calibration slope in a new trial, and the power of the trials that are planned."""

import numpy as np
from scipy import stats
from scipy.special import expit

from itrmodels import SepL
from tests.benchmarks import incomplete
from tests.benchmarks.harness import collect

RUNS = 400
TRIALS = 10  # confirmatory ones in each run
LARGE = 100_000  # patients, so that a gain is estimated nearly without error


def draw(rng, n, is_binary, strength=1.0):
    data = incomplete.patients(rng, n, p=3)
    main, contrast = 0.8 * data.x1, 0.3 + strength * data.x2
    means = main - contrast / 2, main + contrast / 2
    data = incomplete.with_means(data, *(expit(m - 0.5) if is_binary else m for m in means))
    return data.assign(y=outcomes(rng, incomplete.received(data), is_binary))


def outcomes(rng, mean, is_binary):
    if is_binary:
        return 1.0 * (rng.random(mean.shape) < mean)
    return mean + rng.standard_normal(mean.shape)


def fit(data):
    return SepL.from_formula("y ~ x1 + x2 + x3", data, "arm", comparator="B").fit()


def calibration(seed):
    """The new trial's moderator is half as strong."""
    rng = np.random.default_rng(seed)
    for name, is_binary in (("continuous", False), ("binary", True)):
        results = fit(draw(rng, 1500, is_binary))
        new, everyone = (draw(rng, n, is_binary, 0.5).assign(study="new") for n in (1000, 20_000))
        row = results.heterogeneity(new).table.loc["study1", "calibration"]
        truth = stats.linregress(results.effect(everyone).estimate, everyone.contrast).slope
        yield {
            "outcome": name,
            "slope": row.estimate,
            "true slope": truth,
            "covered": row.lower <= truth <= row.upper,
        }


def calibration_rows(seed):
    return list(calibration(seed))


def planned_trials(is_binary, trials):
    """Each follows the fitted rule in new patients, and is analysed by a t test."""
    rng = np.random.default_rng(is_binary)
    results = fit(draw(rng, LARGE, is_binary))
    everyone = draw(rng, 5 * LARGE, is_binary)
    is_changed = (results.predict(everyone) == "A").to_numpy()
    under_rule = np.where(is_changed, everyone.mean_A, everyone.mean_B)
    for (_, design), row in results.sample_size().iterrows():
        eligible = np.flatnonzero(is_changed | (design == "strategy"))
        enrolled = rng.choice(eligible, (2, trials, int(row.randomized) // 2))
        means = under_rule[enrolled[0]], everyone.mean_B.to_numpy()[enrolled[1]]
        test = stats.ttest_ind(*(outcomes(rng, mean, is_binary) for mean in means), axis=1)
        yield {
            "outcome": "binary" if is_binary else "continuous",
            "design": design,
            "randomized": row.randomized,
            "effect assumed": row.effect,
            "true effect": (under_rule - everyone.mean_B.to_numpy())[eligible].mean(),
            "power": np.mean((test.pvalue < 0.05) & (test.statistic > 0)),
        }


def run(runs, jobs):
    power = collect(lambda k: list(planned_trials(bool(k), TRIALS * runs)), 2, jobs)
    return {
        "calibration": collect(calibration_rows, runs, jobs).groupby("outcome", sort=False).mean(),
        "power": power.set_index(["outcome", "design"]),
    }
