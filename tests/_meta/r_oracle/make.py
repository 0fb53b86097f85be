"""Write the synthetic reviews and trials. answers.R and survival.R then give R's answers."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

FOLDER = Path(__file__).parent
LEVELS = {"A": 0.0, "B": -0.5, "C": 0.3, "D": -0.2}
LOOPS = ["AB"] * 4 + ["AC", "AC", "BC", "BC", "CD", "ABC", "ABC", "ABCD", "BD"]


def review(name, seed, designs, sd, log_odds=None, sizes=(20, 200)):
    """A row for each arm. The outcome is continuous unless the control's ``log_odds`` are given."""
    rng = np.random.default_rng(seed)
    for k, arms in enumerate(designs):
        baseline, year = rng.normal(0, 0.5), 1990 + rng.integers(30)
        for arm in arms:
            n, level = rng.integers(*sizes), baseline + LEVELS[arm] + rng.normal(0, sd / 2**0.5)
            row = {"review": name, "study": f"s{k:02}", "arm": arm, "n": n, "year": year}
            if log_odds is None:
                y = 10 * rng.normal(level, rng.uniform(0.7, 1.5), n)
                yield row | {"mean": round(y.mean(), 2), "sd": round(y.std(ddof=1), 2)}
            else:
                yield row | {"events": rng.binomial(n, expit(log_odds + level))}


def survival_trial(seed=0, n=150):
    """Three arms, with tied times, a competing event, weights and clusters."""
    rng = np.random.default_rng(seed)
    arm = rng.choice(["A", "B", "C"], n)
    times = rng.exponential([[8], [25], [20]] * np.exp(pd.Series(arm).map(LEVELS).to_numpy()))
    return pd.DataFrame(
        {
            "arm": arm,
            "time": np.floor(times.min(axis=0)),
            "status": np.array([1, 2, 0])[times.argmin(axis=0)],
            "w": rng.integers(5, 30, n) / 10,
            "x": rng.normal(size=n).round(2),
        }
    )


if __name__ == "__main__":
    rows = [
        *review("binary", 0, ["AB"] * 12, 0.5, -1),
        *review("zero cells", 1, ["AB"] * 11, 0.3, -3.3, (15, 70)),
        *review("no variance", 3, ["AB"] * 5, 0, 0),
        *review("continuous", 2, ["AB"] * 10, 0.3),
        *review("three", 4, ["AB"] * 3, 0.5),
        *review("two", 5, ["AB"] * 2, 0.8, 0),
        *review("binary network", 6, LOOPS, 0.5, -1),
        *review("sparse network", 7, LOOPS, 0.8, -3, (20, 80)),
        *review("continuous network", 8, LOOPS, 0.3),
        *review("network with no variance", 11, ["AB", "AB", "AC", "BC", "ABC"], 0),
        *review("star", 10, ["AB", "AB", "AB", "BC", "BD"], 0.4, 0),
    ]
    pd.DataFrame(rows).to_csv(FOLDER / "reviews.csv", index=False, float_format="%.10g")
    survival_trial().to_csv(FOLDER / "survival.csv", index=False)
