"""Whether the evidence in rule files can stand beside the patients at hand."""

import hashlib
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from itrmodels.data.dataset import Dataset
from itrmodels.data.request import ONLY_STUDY, ExternalRule
from itrmodels.exceptions import DesignWarning, listing, warn
from itrmodels.formulas.columns import Column
from itrmodels.scoring.proportions import is_probability
from itrmodels.trials.digest import Endpoint
from itrmodels.trials.plan import Plan
from itrmodels.trials.study import File, Study

_TELLING = 10  # a column with more distinct values tells one study from another
MARKED_COLUMNS, _MARK_DIGITS = 16, 12
_FAR_SDS, _ABSURD_SDS = 3, 1e6
_SPARE_ROWS = 10


def endpoint(patients: Study, plan: Plan) -> Endpoint:
    """That of these patients' outcome."""
    return Endpoint(
        plan.direction > 0,
        "mean" if plan.horizon is None else plan.estimand,
        plan.horizon,
        patients.competing is not None,
        is_probability(patients, plan),
    )


def marks(dataset: Dataset, studies: Sequence[int], most: int | None = None) -> tuple[str, ...]:
    """Short hashes by which these studies are known again, from at ``most`` so many columns each.

    Each is of one sorted column and of totals, so none ties a patient's outcome to a covariate.
    """
    found, recipe = [], dataset.recipe
    for k in studies:
        study, name = dataset.trials.studies[k], recipe.studies[k]
        if _is_telling(study.y):
            found.append(_mark("", study.y))
            continue
        totals = f"{np.nansum(study.y):.6g}"
        own = [_mark(totals, values) for values in islice(_measurements(dataset, study), most)]
        # Two studies may have the same counts by chance, so those need the same name too.
        if name != ONLY_STUDY or not own:
            own.append(_mark(f"{totals} {name}", np.bincount(study.arm)[study.arm]))
        found += own
    return tuple(found)


def _measurements(dataset: Dataset, study: Study) -> Iterator[NDArray]:
    """The covariates that tell a study apart, and then such other columns as are not counters."""
    frame, covariates = dataset.frame, dataset.recipe.request.covariates
    columns = [Column.read(frame, name).values for name in sorted(covariates, key=str)]
    for k, values in enumerate([*columns, *frame.select_dtypes(float).to_numpy(float).T]):
        own = values[study.row]
        if own.dtype == float and _is_telling(own):
            yield from [own] * bool(k < len(columns) or (own != own.round())[~np.isnan(own)].any())


def _is_telling(values: NDArray) -> bool:
    return len(np.unique(values)) > _TELLING


def _mark(text: str, values: NDArray) -> str:
    with np.errstate(over="ignore"):  # single precision survives a trip through a text file
        raw = np.sort(np.nan_to_num(values.astype("<f4"), nan=-np.inf) + 0).tobytes()
    return hashlib.sha256(text.encode() + raw).hexdigest()[:_MARK_DIGITS]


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
