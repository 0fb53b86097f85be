"""A fit's effect model: which studies are fitted together, and each rule's part in that."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.settings import Settings
from itrmodels._arrays.study import EvidenceFile, Pair, Study, Trials, means_by, varies
from itrmodels._cate.comparisons import Comparisons
from itrmodels._cate.effect import ArmMeans, Residuals
from itrmodels._cate.evidence.likelihoods import likelihoods_of
from itrmodels._cate.evidence.rows import Imputer, Rows
from itrmodels._cate.hierarchy import Studies
from itrmodels._cate.second_outcome import with_second_outcome
from itrmodels._cate.similarity import Similarity
from itrmodels._nuisance.missing_data import CovariateImputer
from itrmodels._nuisance.outcome import training_means
from itrmodels._regression.likelihoods import wls_fitted_values
from itrmodels._regression.spike_and_slab import MAX_REGRESSION_ROWS

_TOTAL_ROWS = 4 * MAX_REGRESSION_ROWS  # in all the studies of a fit, which bounds its memory
_MIN_UNITS = 3  # in each arm of a subgroup; a resample may leave fewer than the data had


@dataclass(frozen=True)
class Part:
    """One rule's part in the effect model, which holds the patients of its ``donors`` too.

    ``fitted`` has its patients' means as (patient, arm), in their own studies and with any
    prognostic score. ``second_outcome`` is as in ``Effect``.
    """

    model: ArmMeans
    fitted: NDArray
    residuals: Residuals | None
    donors: tuple[int, ...]
    second_outcome: tuple[float, float] | None
    converged: bool


@dataclass(frozen=True)
class _Fitted:
    comparisons: Comparisons
    imputer: CovariateImputer | None
    helped: Mapping[int, tuple[float, float]]


class EffectModel:
    """The effect model of imputed trials. Each set of linked rules is fitted once, on demand."""

    def __init__(self, trials: Trials, settings: Settings) -> None:
        self.trials, self.settings, self.files = trials, settings, trials.evidence_files
        self.pairs = dict(enumerate(trials.pairs)) | {k: f.pair for k, f in self.files.items()}
        self._fits: dict[tuple, _Fitted] = {}

    def alone(self, index: int) -> Part:
        """A rule's part, from its own studies' patients."""
        return self._part(index, self._fit(self.trials.sibling_rules(index), linked=False), ())

    def joined(self, index: int) -> Part | None:
        """A rule's part, with its donors' patients or evidence; None if it may use none."""
        rules = self._linked_rules(index)
        arms = set(self.pairs[index].arms)
        donors = tuple(k for k in rules if k != index and not arms.isdisjoint(self.pairs[k].arms))
        if not donors or not self.pairs[index].patients(self.trials).fusion_weight.any():
            return None
        return self._part(index, self._fit(rules, linked=True, borrower=index), donors)

    def in_file(self, number: int, index: int, joined: bool) -> ArmMeans:
        """The model for the study of a file, which the rule ``index`` may have ``joined``."""
        if joined:
            fitted = self._fit(self._linked_rules(index), linked=True, borrower=index)
        else:
            fitted = self._fit([index, number], linked=False)
        pair = self.pairs[number]
        return fitted.comparisons.model(pair.arms, pair.studies, pooled=False, imputer=None)

    def similarity(self, arm: int) -> Similarity:
        """That of all the rules and files that have this arm."""
        pairs = {k: pair for k, pair in self.pairs.items() if arm in pair.arms}
        return Similarity(self._studies(self.rows(pairs)[0], list(pairs)), arm, pairs)

    def subgroup_contrasts(self, index: int, patients: Study) -> tuple[NDArray, NDArray, NDArray]:
        """For each of a rule's patients, the contrast in their subgroup, its SD, and the rule's.

        The subgroups are fitted as studies. Neither contrast has borrowed, so their difference
        can be added to one that has.
        """
        trials, pair = self.trials, self.pairs[index]
        settings = replace(self.settings, auxiliary=False)
        whole = (
            (EffectModel(trials, settings) if self.settings.auxiliary else self).alone(index).model
        )
        everyone = replace(
            trials.patients_of(pair.studies).without_uninformative_terms(), source_study=None
        )
        assert everyone.subgroup is not None
        subgroups = {
            int(k): everyone.take(everyone.subgroup == k) for k in np.unique(everyone.subgroup)
        }
        subgroups = {
            code: study
            for code, study in subgroups.items()
            if min(study.count_units(study.arm == arm) for arm in pair.arms) >= _MIN_UNITS
        }
        contrast, error = whole.contrast(patients.x), np.zeros(len(patients))
        if len(subgroups) < 2:
            return contrast, error, contrast
        studies = tuple(
            replace(study, fusion_weight=np.ones(len(study))) for study in subgroups.values()
        )
        pairs = tuple(Pair(k, pair.plus, pair.minus) for k in range(len(studies)))
        model = EffectModel(Trials(studies, pairs), replace(settings, pool=False))
        by_subgroup = contrast.copy()
        for k, code in enumerate(subgroups):
            part, members = model.joined(k), patients.subgroup == code
            assert part is not None
            by_subgroup[members] = part.model.contrast(patients.x[members])
            error[members] = np.sqrt(
                part.model.variance_components(patients.x[members]).sum(axis=0)
            )
        return by_subgroup, error, contrast

    def _linked_rules(self, index: int) -> list[int]:
        """The rules and files that a chain of shared arms joins to this one, and that may lend."""
        allowed = {
            k for k in self._lenders if (index, k) not in self.settings.separately_fitted
        } | {index}
        arms, rules = set(self.pairs[index].arms), set[int]()
        while reached := {k for k in allowed - rules if not arms.isdisjoint(self.pairs[k].arms)}:
            rules |= reached
            arms.update(*(self.pairs[k].arms for k in reached))
        return sorted(rules)

    @cached_property
    def _lenders(self) -> list[int]:
        """The files, and the rules with patients in both arms who have a fusion weight."""
        rules = []
        for k, pair in enumerate(self.trials.pairs):
            study = self.trials.population(k)
            if all(
                np.count_nonzero(study.fusion_weight[study.arm == arm]) > 1 for arm in pair.arms
            ):
                rules.append(k)
        return [*rules, *self.files]

    @cached_property
    def _has_fusion_weights(self) -> bool:
        return any((study.fusion_weight < 1).any() for study in self.trials.studies)

    def _fit(self, rules: Sequence[int], linked: bool, borrower: int | None = None) -> _Fitted:
        """Donors' rows count as far as their fusion weights allow, and the borrower's in full."""
        if not self._has_fusion_weights:
            borrower = None
        if (name := (tuple(rules), linked, borrower)) not in self._fits:
            rows, imputer = self.rows({k: self.pairs[k] for k in rules}, borrower)
            studies = self._studies(rows, rules)
            average = studies.linked() if linked else studies.unlinked()
            helped: dict[int, tuple[float, float]] = {}
            if self.settings.auxiliary:
                average, helped = with_second_outcome(studies, average)
            self._fits[name] = _Fitted(Comparisons(studies, average, name), imputer, helped)
        return self._fits[name]

    def _studies(self, rows: Sequence[Rows], rules: Sequence[int]) -> Studies:
        return Studies(
            likelihoods_of(rows, self.settings),
            [self.files[k] for k in rules if k in self.files],
            flags=self.settings.missing_indicators,
            estimated_propensity=self.settings.estimates_propensity,
            pooled=self.settings.pool,
        )

    def _part(self, index: int, fitted: _Fitted, donors: tuple[int, ...]) -> Part:
        trials, pair = self.trials, self.pairs[index]
        numbers, patients = list(pair.studies), pair.patients(trials)
        if self.settings.pool:
            same = pooled_files(trials, [index], self.files)
            numbers += [self.pairs[k].study for k in donors if k in same]
        unmeasured, imputer = trials.population(index).unmeasured, None
        if fitted.imputer is not None and unmeasured.any():
            imputer = Imputer(unmeasured, fitted.imputer)
        model = fitted.comparisons.model(pair.arms, numbers, self.settings.pool, imputer)
        means = model.predict(patients)
        score = np.concatenate([self._prognostic_scores[k] for k in pair.studies])
        if (score := score[pair.members(trials.population(index))]).any():
            # The link was averaged over the score, so its slope is wanted on the outcome's scale.
            residual = patients.y - np.where(patients.arm == pair.plus, means[:, 1], means[:, 0])
            weighted = patients.weight * score
            means += (score * (weighted @ residual) / (weighted @ score))[:, None]
        helped = [fitted.helped[k] for k in pair.studies if k in fitted.helped]
        return Part(
            model=model,
            fitted=means,
            residuals=fitted.comparisons.residuals(pair.arms, pair.studies),
            donors=donors,
            converged=fitted.comparisons.studies.has_converged,
            second_outcome=(helped[0][0], sum(h[1] for h in helped) / len(pair.studies))
            if helped
            else None,
        )

    def rows(
        self, pairs: Mapping[int, Pair], borrower: int | None = None
    ) -> tuple[list[Rows], CovariateImputer | None]:
        """The patients of these rules, by design, and the model that imputes unmeasured terms."""
        arms: dict[int, set[int]] = {}
        for pair in (pair for k, pair in pairs.items() if k not in self.files):
            for number in pair.studies:
                arms.setdefault(number, set()).update(pair.arms)
        studies = {k: self.trials.studies[k].as_observed() for k in sorted(arms)}
        studies = {k: study for k, study in studies.items() if not np.isnan(study.y).all()}
        studies, imputer = _with_common_terms(studies, self.settings.cost_only_columns)
        limit = _row_limit([len(study) for study in studies.values()])
        order: dict[frozenset[int], tuple[int, ...]] = {}
        designs: dict[tuple[int, ...], list[Rows]] = {}
        for number, study in studies.items():
            fusion = np.ones(len(study))
            if borrower is not None:
                fusion = np.minimum(study.fusion_weight, 1)
                if number in pairs[borrower].studies:
                    fusion[pairs[borrower].members(study)] = 1
                if not fusion[np.isin(study.arm, list(arms[number])) & ~np.isnan(study.y)].any():
                    continue
            # Arms are in the order of their first patients, so that their names change nothing.
            by_first_row = sorted(arms[number], key=lambda arm: np.argmax(study.arm == arm))
            own = order.setdefault(frozenset(by_first_row), tuple(by_first_row))
            rows = Rows.of_study(
                number,
                study,
                own,
                fusion=fusion,
                prognostic_score=self._prognostic_scores[number],
                limit=limit,
                estimated_propensity=self.settings.estimates_propensity,
            )
            designs.setdefault(own, []).append(rows)
        return [Rows.stacked(parts) for parts in designs.values()], imputer

    @cached_property
    def _prognostic_scores(self) -> dict[int, NDArray]:
        """By study, the part of the user's outcome model that the terms do not explain."""
        scores = {k: np.zeros(len(study)) for k, study in enumerate(self.trials.studies)}
        if self.settings.outcome_model is not None:
            for numbers in dict.fromkeys(pair.studies for pair in self.trials.pairs):
                score = _prognostic_score(self.trials.patients_of(numbers), self.settings)
                ends = np.cumsum([len(scores[k]) for k in numbers])
                scores |= dict(zip(numbers, np.split(score, ends[:-1]), strict=True))
        return scores


def pooled_files(
    trials: Trials, rules: Iterable[int], files: Mapping[int, EvidenceFile]
) -> dict[int, int]:
    """For each file with the arms of one of these rules, that rule."""
    return {
        number: rule
        for rule in rules
        for number, file in files.items()
        if set(file.pair.arms) == set(trials.pairs[rule].arms)
    }


def _with_common_terms(
    studies: Mapping[int, Study], cost_terms: Sequence[int]
) -> tuple[dict[int, Study], CovariateImputer | None]:
    """The studies, with the terms imputed that only others measured, and the model for that.

    A term is made constant if it is only a cost, or varies within no study that measured it.
    """
    unmeasured = {k: study.unmeasured for k, study in studies.items()}
    is_kept = np.any([varies(study.x) & ~unmeasured[k] for k, study in studies.items()], axis=0)
    is_kept[list(cost_terms)] = False
    x = {k: study.x if is_kept.all() else study.x * is_kept for k, study in studies.items()}
    imputer = None
    if any((own & is_kept).any() for own in unmeasured.values()):
        imputer = CovariateImputer.fit(
            np.vstack([np.where(unmeasured[k], np.nan, x[k]) for k in x])
        )
        x = {k: Imputer(unmeasured[k], imputer)(x[k]) for k in x}
    return {k: replace(study, x=x[k]) for k, study in studies.items()}, imputer


def _row_limit(sizes: Sequence[int]) -> int:
    """The most rows that a study may give. Only the largest studies are sampled."""
    ordered = np.sort(sizes)
    left = _TOTAL_ROWS - (ordered.cumsum() - ordered)
    return int(min((left / np.arange(len(sizes), 0, -1)).max(), MAX_REGRESSION_ROWS))


def _prognostic_score(study: Study, settings: Settings) -> NDArray:
    """The user's model's mean over the arms, less its linear regression on the terms."""
    source = np.zeros(len(study), dtype=int) if study.source_study is None else study.source_study

    def within_studies(values: NDArray) -> NDArray:
        return values - means_by(source, values, study.weight)[source]

    arms = np.unique(study.arm)
    share = np.bincount(study.arm, study.weight)[arms] / study.weight.sum()
    if study.source_study is not None:
        study = replace(study, y=within_studies(study.y))
    score = within_studies(
        training_means(study, arms, settings.outcome_model, settings.seed) @ share
    )
    x = within_studies(np.delete(study.x, settings.cost_only_columns, axis=1))
    score -= wls_fitted_values(x, score, study.weight)
    return score if score.std() > 1e-7 * study.y.std() else np.zeros(len(study))
