"""A frame and a request, checked and turned into study arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.data.aliasing import check_within_study, drop_aliased
from itrmodels.data.arms import choose_comparator, make_pairs
from itrmodels.data.request import Request
from itrmodels.data.rows import CompleteRows, complete_rows
from itrmodels.exceptions import MissingDataWarning, listing, warn
from itrmodels.formulas.columns import Column, refuse_confusable
from itrmodels.formulas.design import Design
from itrmodels.formulas.factors import Factor
from itrmodels.formulas.freezing import freeze
from itrmodels.trials.study import ExternalPair, Pair, Study, Trials


@dataclass(frozen=True)
class Recipe:
    """What the training data fixed: designs and labels. It turns any frame into studies."""

    request: Request
    outcome: Factor
    design: Design
    outcome_design: Design
    propensity_design: Design
    studies: tuple[Any, ...]
    arms: tuple[Any, ...]
    comparator: Any
    pairs: tuple[Pair, ...]
    rule_names: tuple[Any, ...]

    @property
    def donor_names(self) -> list[Any]:
        """The names of the rules, then of the external ones."""
        names = list(self.rule_names)
        for rule in self.request.externals:
            name = f"external: {rule.name}"
            names.append(name if name not in names else f"{name} ({len(names)})")
        return names

    def split(self, rows: CompleteRows, x: NDArray | None = None) -> tuple[Study, ...]:
        """The rows as one ``Study`` for each of ``studies``; ``x`` is their design, if at hand."""
        request, columns, n = self.request, rows.columns, len(rows)
        study = rows.study.known_codes(self.studies)
        arm = columns[request.treatment].known_codes(self.arms)
        external = np.empty((n, len(request.externals)))
        for k, rule in enumerate(request.externals):
            external[:, k] = rule.decision(rule.design.build(columns, n))
        everyone = Study(
            row=rows.position,
            arm=arm,
            y=np.array(self.outcome.evaluate(columns, n)[:, 0]),
            x=self.design.build(columns, n) if x is None else x,
            outcome_terms=self.outcome_design.build(columns, n),
            confounders=self.propensity_design.build(columns, n),
            candidates=Design().with_columns(request.candidates).build(columns, n),
            external=external,
            weight=np.ones(n)
            if request.weights is None
            else columns[request.weights].numbers() + 0,
            fusion=np.ones(n),
            probability=self._known_probability(rows, study, arm),
            shift=np.ones(n),
        )
        return tuple(everyone.take(study == k) for k in range(len(self.studies)))

    def _known_probability(self, rows: CompleteRows, study: NDArray, arm: NDArray) -> NDArray:
        request = self.request
        probability = np.full(len(rows), np.nan)
        if request.probability is not None:
            probability[:] = rows.columns[request.probability].numbers()
            outside = (probability <= 0) | (probability >= 1)
            if outside.any():
                raise ValueError(
                    f"The propensity column {request.probability!r} has values outside (0, 1): "
                    f"{listing(np.unique(probability[outside]))}. It must hold each patient's "
                    "probability of the arm received."
                )
        elif (shares := request.known_share) is not None:
            if isinstance(shares, Mapping) and set(shares) != set(self.studies):
                raise ValueError(
                    f"propensity is given for {listing(shares)}, but the studies are "
                    f"{listing(self.studies)}. Give one probability for each study."
                )
            for k, plus in {pair.study: pair.plus for pair in self.pairs}.items():
                share = shares[self.studies[k]] if isinstance(shares, Mapping) else shares
                others = (study == k) & (arm != plus)
                probability[study == k] = share
                # Several other arms divide the rest as they were observed to.
                counts = np.bincount(arm[others])[arm[others]]
                probability[others] = (1 - share) * counts / max(others.sum(), 1)
        return probability


@dataclass(frozen=True)
class Dataset:
    """The training data. ``dropped`` and ``notes`` say what was left out."""

    frame: pd.DataFrame
    selected: NDArray
    recipe: Recipe
    trials: Trials
    dropped: str
    notes: tuple[str, ...]

    @classmethod
    def prepare(cls, frame: pd.DataFrame, selected: NDArray, request: Request) -> "Dataset":
        """Check the selected rows of our own ``frame``, and learn the recipe from them."""
        rows = complete_rows(frame, selected, request)
        columns, n = rows.columns, len(rows)
        arms, by_study = _arms_by_study(rows, request)
        external_arms = [rule.arms for rule in request.externals]
        comparator = choose_comparator(
            by_study, external_arms, request.comparator, request.treatment
        )
        design = Design.learn(request.terms, columns, n)
        x = design.build(columns, n)
        design, notes = drop_aliased(design, x)
        for name in request.outcome.columns:
            columns[name].refuse_numbers_as_text()
        recipe = Recipe(
            request,
            Factor(freeze(request.outcome, columns)),
            design,
            Design.learn(request.outcome_terms, columns, n),
            Design.learn(request.propensity_terms, columns, n)
            if request.propensity_terms
            else Design(),
            tuple(by_study),
            arms,
            comparator,
            *make_pairs(by_study, arms, comparator),
        )
        studies = recipe.split(rows, x if len(design.names) == x.shape[1] else None)
        for label, study in zip(by_study, studies, strict=True):
            if np.ptp(study.y) == 0:
                raise ValueError(
                    f"The outcome {request.outcome.label!r} is constant ({study.y[0]:g}) in study "
                    f"{label!r}, so there is nothing to learn. Check that it is the right column."
                )
            notes += check_within_study(design, study, label)
        if frame.attrs.get("synthetic") is True:
            notes.append("The data are synthetic.")
        externals = tuple(
            ExternalPair(
                arms.index(rule.arms[1]), arms.index(rule.arms[0]), rule.nobs, rule.reliability
            )
            for rule in request.externals
        )
        trials = Trials(studies, recipe.pairs, externals)
        dataset = cls(frame, selected, recipe, trials, rows.note, tuple(notes))
        dataset.require_patients(trials, 2, "a comparison")
        return dataset

    def require_patients(self, trials: Trials, least: int, purpose: str) -> None:
        """Refuse an arm with fewer than ``least`` patients, in a study that has any."""
        recipe = self.recipe
        for pair in trials.pairs:
            study = trials.studies[pair.study]
            for arm in (pair.minus, pair.plus):
                count = int((study.arm == arm).sum())
                if len(study) and count < least:
                    raise ValueError(
                        f"Study {recipe.studies[pair.study]!r} has too few patients for {purpose}: "
                        f"{count} in arm {recipe.arms[arm]!r} of column "
                        f"{recipe.request.treatment!r}, where {least} are needed. Check the arm's "
                        "label, or leave the arm or the study out."
                    )

    def with_candidates(self, names: tuple[str, ...]) -> "Dataset":
        """Add columns for a screen. The recipe stays, though rows that lack them are dropped."""
        recipe = replace(self.recipe, request=replace(self.recipe.request, candidates=names))
        rows = complete_rows(self.frame, self.selected, recipe.request)
        if rows.note != self.dropped:
            warn(rows.note, MissingDataWarning)
        trials = replace(self.trials, studies=recipe.split(rows))
        return replace(self, recipe=recipe, trials=trials, dropped=rows.note)

    def with_fusion_weights(self, weights: NDArray) -> "Dataset":
        """Set each patient's multiplier of kappa from one value for each row of ``frame``."""
        studies = tuple(replace(s, fusion=weights[s.row]) for s in self.trials.studies)
        return replace(self, trials=replace(self.trials, studies=studies))

    @property
    def used(self) -> NDArray:
        """Mask of the frame's rows that the fit uses."""
        mask = np.zeros(len(self.frame), dtype=bool)
        mask[np.concatenate([study.row for study in self.trials.studies])] = True
        return mask


def _arms_by_study(rows: CompleteRows, request: Request) -> tuple[tuple[Any, ...], dict[Any, list]]:
    treatment: Column = rows.columns[request.treatment]
    external = [arm for rule in request.externals for arm in rule.arms]
    arms = tuple(dict.fromkeys([*treatment.levels(), *external]))
    refuse_confusable(request.treatment, arms)
    labels = rows.study.levels()
    if len(labels) * len(arms) > max(len(rows), 100):
        raise ValueError(
            f"Column {request.treatment!r} has {len(arms)} arms ({listing(arms, 3)}) in "
            f"{len(labels)} studies ({listing(labels, 3)}), too many for {len(rows)} rows. Check "
            "that treatment= and study= name the right columns."
        )
    codes, study = treatment.codes(arms), rows.study.codes(labels)
    by_study = {v: [arms[a] for a in np.unique(codes[study == k])] for k, v in enumerate(labels)}
    for label, own in by_study.items():
        if len(own) < 2:
            raise ValueError(
                f"Study {label!r} has only one arm in column {request.treatment!r}: "
                f"{listing(own)}. A rule needs two arms to compare. Add the other arm's rows, or "
                "leave the study out."
            )
    return arms, by_study
