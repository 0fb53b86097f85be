"""Calls that every release can make. Run as a script, it saves what they give to a folder."""

import pickle
import sys
from pathlib import Path

import numpy as np

import itrmodels
from itrmodels import IntLF, IntLS, SepL, compare, datasets

RICH = "y ~ center(x1) * g + cr(x2, df=3, constraints='center') + np.log(k + 1)"


def frame(seed):
    data = datasets.simulate("linear", n=(110, 130), rng=seed)
    data["g"] = np.where(data.x4 > 0, "u ", "v")  # padded, as SAS writes it
    return data.assign(k=(data.x5 > 0) * 2 + (data.x6 > 0), w=1 + data.x7**2, good=data.y > 2)


def cube(x):
    return x**3


def models():
    data, terms = frame(0), "y ~ x1 + x2"
    return {
        "linear": (IntLF.from_formula(RICH, data, "arm"), {}),
        "rbf": (IntLF.from_formula(terms, data, "arm", kernel="rbf"), {}),
        "binary": (IntLS.from_formula("good ~ x1 + x2", data, "arm", weights="w"), {}),
        "three arms": (
            IntLF.from_formula(terms, data.assign(study="all"), "arm", comparator="B"),
            {"screen": (["x3", "x8"], 1)},
        ),
        "own function": (
            SepL.from_formula(
                "y ~ cube(x1) + te(cr(x2, df=3), constraints='center')",
                data,
                "arm",
                propensity="~ x1",
                outcome_model="~ x1 + x3",
                target=frame(2),
            ),
            {"l1_ratio": 0.5},
        ),
    }


def new_patients(name):
    return frame(1).assign(study="all") if name == "three arms" else frame(1)


def run(presets):
    """By name and preset, the objects that a user would keep."""
    kept = {}
    for name, (model, options) in models().items():
        for preset in presets:
            results = model.fit(preset=preset, **options)
            kept[name, preset] = {
                "results": results,
                "summary": results.summary(),
                "evaluation": results.evaluate(by="k"),
                "bootstrap": results.bootstrap(3),
                "comparison": compare({"m": results}, n_splits=2),
            }
    return kept


def numbers(name, kept):
    """What those objects hold, as plain arrays."""
    results, new = kept["results"], new_patients(name)
    found = {
        "decisions": results.decision_function(new),
        "tuning": results.tuning,
        "value": results.value,
        "benefit_se": results.benefit_se,
        "evaluated again": results.evaluate().table[["estimate", "se"]],
        "on new patients": results.evaluate(new).table[["estimate", "se"]],
        "by group": kept["evaluation"].table[["estimate", "se"]],
        "draws": kept["bootstrap"].draws,
        "stability": kept["bootstrap"].stability(new),
        "splits": kept["comparison"].draws,
    }
    return {key: np.asarray(value, dtype=float) for key, value in found.items()}


if __name__ == "__main__":
    folder, saved = Path(sys.argv[1]), run(("paper", "default"))
    (folder / "objects.pkl").write_bytes(pickle.dumps(saved))
    expected = {key: numbers(key[0], kept) for key, kept in saved.items()}
    (folder / "numbers.pkl").write_bytes(pickle.dumps(expected))
    for name in ("linear", "rbf"):
        rule = saved[name, "default"]["results"].rules["study1"]
        rule.save(folder / f"{name}.json", allow_patient_data=True)
    print(itrmodels.__version__)
