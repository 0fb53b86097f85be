"""Whether the evidence in rule files can stand beside the patients at hand."""

import hashlib
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from itrmodels.data.dataset import Dataset
from itrmodels.data.request import ExternalRule
from itrmodels.exceptions import DesignWarning, listing, warn
from itrmodels.formulas.columns import Column
from itrmodels.scoring.proportions import ceiling, is_time
from itrmodels.trials.digest import Endpoint
from itrmodels.trials.plan import Plan
from itrmodels.trials.study import File, Study

_TELLING = 10  # a column with more distinct values tells one study from another
_MARKED_COLUMNS, MARK_DIGITS = 8, 12
_FAR_SDS, _ABSURD_SDS = 3, 1e6
_SPARE_ROWS = 10


def endpoint(patients: Study, plan: Plan) -> Endpoint:
    """That of these patients' outcome."""
    return Endpoint(
        plan.direction > 0,
        "mean" if plan.horizon is None else plan.estimand,
        plan.horizon,
        patients.competing is not None,
        ceiling(patients, plan) is not None and not is_time(patients, plan),
    )


def marks(dataset: Dataset, studies: Sequence[int]) -> tuple[str, ...]:
    """Short hashes by which these studies' patients are known again, in any order of rows."""
    found = []
    for k in studies:
        study, frame = dataset.trials.studies[k], dataset.frame
        if _is_telling(study.y):
            found.append(_mark("", study.y))
            continue
        columns = (Column.read(frame, name) for name in sorted(dataset.recipe.design.columns))
        numbers = (own.values[study.row] for own in columns if own.values.dtype == float)
        telling = list(filter(_is_telling, numbers))[:_MARKED_COLUMNS]
        # Two studies may have the same counts by chance, so those need the same name too.
        found += [_mark("", study.y, own) for own in telling] or [
            _mark(
                str(dataset.recipe.studies[k]),
                study.y,
                np.bincount(study.arm)[study.arm],
                *study.x.T[:1],
            )
        ]
    return tuple(found)


def _is_telling(values: NDArray) -> bool:
    return len(np.unique(values)) > _TELLING


def _mark(name: str, *columns: NDArray) -> str:
    with np.errstate(over="ignore"):  # single precision survives a trip through a text file
        table = np.nan_to_num(np.array(columns, dtype="<f4"), nan=-np.inf) + 0
    raw = table[:, np.lexsort(table)].tobytes()
    return hashlib.sha256(name.encode() + raw).hexdigest()[:MARK_DIGITS]


def check_files(dataset: Dataset, plan: Plan) -> list[str]:
    """Refuse evidence that would be counted twice or misread, and warn of doubts. Returns notes."""
    recipe, trials, notes = dataset.recipe, dataset.trials, list[str]()
    if not trials.files:
        return []
    seen = {
        mark: f"study {name!r} in the data"
        for k, name in enumerate(recipe.studies)
        for mark in marks(dataset, [k])
    }
    for number, file in trials.files.items():
        rule = recipe.request.externals[number - len(trials.pairs)]
        if same := [seen[mark] for mark in file.digest.marks if mark in seen]:
            raise ValueError(
                f"The same study is given twice: the evidence of the external rule {rule.name!r} "
                f"is from the patients of {same[0]}, who would count double. Leave one out, or "
                "save one without evidence."
            )
        seen |= dict.fromkeys(file.digest.marks, f"the external rule {rule.name!r} before it")
        _refuse_other_endpoint(rule, file.digest.endpoint, endpoint(trials.everyone, plan))
        notes += _doubts(dataset, rule, file)
    for note in notes:
        warn(note, DesignWarning)
    unused = (
        "IntLS borrows only the external rules. Their evidence serves similarity, "
        "average_effects() and effect(arms=...); IntLF learns the rules from it too."
    )
    return notes + [unused] * (plan.method == "IntLS")


def _refuse_other_endpoint(rule: ExternalRule, theirs: Endpoint, ours: Endpoint) -> None:
    called = {"competing": "a competing event", "is_probability": "an outcome from 0 to 1"}
    for name, value in vars(theirs).items():
        if value != (own := getattr(ours, name)):
            raise ValueError(
                f"The evidence of the external rule {rule.name!r} is for another quantity: it "
                f"differs in {called.get(name, name)}, which is {value!r} there and {own!r} here. "
                "Fit both alike, or save that rule without evidence and use IntLS."
            )


def _doubts(dataset: Dataset, rule: ExternalRule, file: File) -> Iterator[str]:
    label, foreign = dataset.recipe.request.outcome.label, dataset.trials.everyone.foreign
    assert foreign is not None
    names = np.take(rule.design.names, file.digest.terms.columns)
    lines = foreign[:, file.place][:, : len(names)]
    if len(lines) < (least := 3 * len(names) // 2 + _SPARE_ROWS):
        raise ValueError(
            f"The evidence of the external rule {rule.name!r} has {len(names)} terms, and it takes "
            f"{least} patients here to read them, not {len(lines)}. Ask for one with fewer terms."
        )
    far = np.abs(lines.mean(axis=0)) > _FAR_SDS * np.maximum(lines.std(axis=0), 1)
    where = f"far from their values in the study of the external rule {rule.name!r}"
    if (absurd := ~(np.abs(lines).max(axis=0) < _ABSURD_SDS)).any():
        raise ValueError(f"{listing(names[absurd].tolist())} lie too {where}. Check the units.")
    if far.any():
        yield f"The values of {listing(names[far].tolist())} lie {where}. Check the units."
    if rule.outcome != label:
        yield (
            f"The evidence of the external rule {rule.name!r} is for the outcome {rule.outcome!r}, "
            f"and is taken to be for {label!r}, in the same unit. If it is not, average and "
            "indirect effects are wrong: save that rule without evidence, and use IntLS."
        )
