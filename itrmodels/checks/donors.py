"""Whether a method has what it needs to borrow."""

from itrmodels.data.dataset import Dataset
from itrmodels.data.request import ONLY_STUDY, ExternalRule
from itrmodels.exceptions import DesignWarning, listing, warn
from itrmodels.formulas.labels import tidy


def check_donors(dataset: Dataset, method: str) -> list[str]:
    """Refuse a method with nothing to borrow from, and note what is fitted alone."""
    recipe, trials = dataset.recipe, dataset.trials
    externals, local = recipe.request.externals, len(trials.pairs)
    if method == "SepL" and externals:
        raise ValueError("SepL does not borrow, so external= needs IntLS.")
    pools = any(pair.others for pair in trials.pairs)
    usable = trials.files if method == "IntLF" else externals
    if method != "SepL" and local == 1 and not pools and not usable:
        raise ValueError(
            f"{method} needs a second study that shares an arm, and the data have one two-arm "
            "study. Name the column of studies in study=, or use SepL. To borrow from a saved "
            "rule without its patients, use IntLS with external=, or IntLF with a file that was "
            "saved with evidence=True."
        )
    links = [trials.links(index) for index in range(local)]
    lenders = {link.donor for own in links for link in own}
    for k, rule in enumerate(externals):
        if local + k not in lenders:
            own = [recipe.arms[arm] for pair in trials.pairs for arm in (pair.minus, pair.plus)]
            raise ValueError(
                f"The external rule {rule.name!r} compares {listing(rule.arms)}, and has no shared "
                f"arm with column {recipe.request.treatment!r} ({listing(dict.fromkeys(own))}). "
                "Give the shared arm the label that it has in the rule."
            )
    if method != "SepL" and not lenders and not (pools and local == 1):
        arms = [
            f"{name!r} has {listing([recipe.arms[pair.minus], recipe.arms[pair.plus]])}"
            for name, pair in zip(recipe.rule_names, trials.pairs, strict=True)
        ]
        raise ValueError(
            f"There is no shared arm in column {recipe.request.treatment!r}: {'; '.join(arms)}. "
            "Give the common comparator one label in every study, or fit them apart with SepL."
        )
    notes = []
    alone = [name for name, own in zip(recipe.rule_names, links, strict=True) if not own]
    if alone and local > 1:
        notes.append(f"Fitted alone, having no shared arm with another study: {listing(alone)}.")
        warn(notes[0], DesignWarning)
    if externals:
        notes.append(
            "External rules are taken as fixed. If one was learned on these same patients, the "
            "value and benefit are too optimistic."
        )
        if any(_looks_local(rule, dataset) for rule in externals):
            warn(f"{notes[-1]} One has this study's arms, and its name or size.", DesignWarning)
    return notes


def _looks_local(rule: ExternalRule, dataset: Dataset) -> bool:
    recipe, trials = dataset.recipe, dataset.trials
    return any(
        set(map(tidy, rule.arms)) == {recipe.arms[pair.minus], recipe.arms[pair.plus]}
        and (
            (rule.name == name != ONLY_STUDY and not (recipe.request.pool and rule.digest))
            or (rule.nobs == pair.size(trials) and not rule.digest)  # a digest's marks would tell
        )
        for name, pair in zip(recipe.rule_names, trials.pairs, strict=True)
    )
