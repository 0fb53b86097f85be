"""From the fitted hierarchy to the model of one comparison, in one study or in the mean study."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.folds import subsample_rows
from itrmodels._cate.between_studies import prior_variance_between
from itrmodels._cate.effect import GRID, ArmMeans, Identity, InverseLink, Residuals, Tabulated
from itrmodels._cate.evidence.likelihoods import Normal
from itrmodels._cate.evidence.rows import Imputer
from itrmodels._cate.hierarchy import Average, Studies
from itrmodels._cate.sweeps import Fit

_RESIDUAL_ROWS = 10_000  # enough to judge the lack of fit
_MEAN_AND_DIFFERENCE = np.array([[0.5, 0.5], [-1, 1]])


class Comparisons:
    """Reads any two arms of any studies from one fit, which ``name`` tells from other fits."""

    def __init__(self, studies: Studies, average: Average, name: Hashable) -> None:
        self.studies, self.average, self.name = studies, average, name
        self.place = {
            number: (d, s)
            for d, design in enumerate(studies.designs)
            for s, number in enumerate(design.studies)
        }
        self._patients = {
            number: (regression, s)
            for regression in studies.regressions.values()
            for s, number in enumerate(regression.studies)
        }

    def _coefficients(self, with_deviations: bool) -> list[NDArray]:
        """By design, as (structure, study, arm, term)."""
        masks = [with_deviations | fit.is_prognosis | ~fit.by_study for fit in self.average.fits]
        return [
            np.array(
                [
                    fit.posterior.arm_coefficients(d, mask)[:, : len(design.arms)]
                    for fit, mask in zip(self.average.fits, masks, strict=True)
                ]
            )
            for d, design in enumerate(self.studies.designs)
        ]

    @cached_property
    def _in_own_study(self) -> list[NDArray]:
        return self._coefficients(with_deviations=True)

    @cached_property
    def _with_mean_effect(self) -> list[NDArray]:
        return self._coefficients(with_deviations=False)

    @cached_property
    def between_variance(self) -> NDArray:
        """The variance between studies, as (mean or difference of two arms, term)."""
        fit = self.studies.separate
        families = (fit.by_study & fit.is_prognosis, fit.by_study & ~fit.is_prognosis)
        variances = np.array([fit.between[family].max(axis=0, initial=0) for family in families])
        if not families[1].any():  # no comparison was repeated, so the data cannot tell
            variances[1, 0] = prior_variance_between(fit.latent_sd / 2)
        return variances * [[1], [4]]  # a contrast's coefficient is half an effect

    def _cells(self, number: int, arms: Sequence[int]) -> tuple[int, int, list[int]]:
        d, s = self.place[number]
        return d, s, [self.studies.designs[d].arms.index(arm) for arm in arms]

    def model(
        self, arms: Sequence[int], numbers: Sequence[int], pooled: bool, imputer: Imputer | None
    ) -> ArmMeans:
        """For the minus and the plus arm in one study, or if ``pooled`` in studies like these.

        Pooled studies count by their random-effects weights, as if every patient were equally
        informative. Otherwise those with the highest risks would decide the mean risk difference.
        """
        numbers = [number for number in numbers if number in self.place]
        cells, designs = [self._cells(number, arms) for number in numbers], self.studies.designs
        size = np.array([designs[d].size[s] * designs[d].shares[s, both] for d, s, both in cells])
        total = sum(designs[d].precision[s, both].sum() for d, s, both in cells)
        precision = size * total / size.sum() + 1e-100
        weight = 1 / ((1 / precision).sum(axis=1) + self.between_variance[1, 0])
        weight /= weight.sum()
        term_means = np.array([designs[d].term_means[s] for d, s, _ in cells])
        centre = weight @ term_means

        def about_centre(by_design: list[NDArray]) -> NDArray:
            """As (study, structure, arm, term)."""
            coef = np.array([by_design[d][:, s, both] for d, s, both in cells])
            coef[..., 0] += np.einsum("smak,sk->sma", coef, centre - term_means)
            return coef

        probabilities, own = self.average.probabilities, about_centre(self._in_own_study)
        by_study = about_centre(self._with_mean_effect) if pooled else own
        by_structure = np.tensordot(weight, by_study, 1)
        coef = np.tensordot(probabilities, by_structure, 1)
        own = np.tensordot(own, probabilities, (1, 0))
        roots, unused = self._errors(cells, weight, pooled)
        spread = np.sqrt(probabilities)[:, None, None] * (by_structure - coef)
        roots[self.name, None] = np.vstack([roots[self.name, None], _MEAN_AND_DIFFERENCE @ spread])
        links = [self._link(*own_cells) for own_cells in cells]
        levels = own[..., 0] - coef[:, 0]  # how far each study's arms lie above the mean study's
        if isinstance(links[0], Identity):  # prognosis does not reach the contrast
            roots = {source: root * [[0], [1]] for source, root in roots.items()}
        is_used = own.any(axis=(0, 1)) | np.any(
            [r.any(axis=(0, 1)) for r in roots.values()], axis=0
        )
        is_used[0] = True
        terms, between, study_levels = np.flatnonzero(is_used), None, None
        if pooled:
            between = self.between_variance.copy()
            between[0, 0] = 0
            if not isinstance(links[0], Identity):
                # The studies at hand show a part of the variance of the average effect.
                study_levels = np.column_stack([weight, levels])
                between[1, 0] = max(between[1, 0] - weight @ (levels @ [-1, 1]) ** 2, 0)
        return ArmMeans(
            basis=replace(self.studies.basis, term_means=centre, imputer=imputer),
            terms=terms,
            coef=coef[:, terms],
            link=_mean_link(links, levels, weight),
            roots={source: root[..., terms] for source, root in roots.items()},
            unused_variance=unused,
            between_variance=between,
            study_levels=study_levels,
            studies={
                number: (own[k][:, terms], links[k]) for k, number in enumerate(numbers) if pooled
            },
        )

    def _errors(
        self, cells: Sequence[tuple[int, int, list[int]]], weight: NDArray, pooled: bool
    ) -> tuple[dict, NDArray]:
        """The roots by source, and the variance of the unused terms, averaged over structures."""
        roots: dict[tuple, list[NDArray]] = {}
        unused = np.zeros(len(self.studies.basis.kind))
        design_of, study_of = np.array([cell[:2] for cell in cells]).T
        for fit, probability in zip(self.average.fits, self.average.probabilities, strict=True):
            extra, shared_root = fit.extra_variance, 0.0
            difference = np.zeros(len(fit.layers))
            for d in np.unique(design_of):
                block, members = fit.posterior.blocks[d], np.flatnonzero(design_of == d)
                both, s = cells[members[0]][2], study_of[members[0]]
                loads = np.tensordot(weight[members], block.loads[study_of[members]][:, both], 1)
                loads = _MEAN_AND_DIFFERENCE @ loads
                if pooled:
                    loads *= ~_is_random(fit, len(cells))[block.layers]
                difference[block.layers] += loads[1]
                shared, local = fit.posterior.error_roots(
                    d, s, loads, extra * ~fit.by_study[:, None]
                )
                shared_root = shared_root + shared
                if not pooled or len(block.root) == 1:
                    source = self.name, self.studies.designs[d].studies[s]
                    roots.setdefault(source, []).append(np.sqrt(probability) * local)
            roots.setdefault((self.name, None), []).append(np.sqrt(probability) * shared_root)
            is_left_out = (fit.posterior.variance == 0) | fit.by_study[:, None]
            unused += probability * difference**2 @ (extra * is_left_out)
        if pooled:  # the mean of the studies is less certain, as far as their variance is
            fit = self.studies.separate
            unknown = (fit.between - fit.posterior.variance)[fit.by_study & ~fit.is_prognosis]
            unused += 4 * (weight @ weight) * unknown.max(axis=0, initial=0)
        return {source: np.vstack(parts) for source, parts in roots.items()}, unused

    def _link(self, d: int, s: int, both: list[int]) -> InverseLink:
        """One study's inverse link, averaged over the prognostic score of a user's model."""
        number, arms = self.studies.designs[d].studies[s], list[int | None](both)
        if number not in self._patients:  # a file's is that of a local study
            number, arms = next(iter(self._patients)), [None, None]
        regression, s = self._patients[number]
        likelihood, offsets = regression.likelihood, np.zeros(1)
        if isinstance(likelihood, Normal):
            return Identity(float(likelihood.origin[s]), likelihood.unit)
        if regression.offset.any():
            offsets = np.quantile(regression.offset, (np.arange(20) + 0.5) / 20)
        values = [likelihood.mean(s, arm, GRID + offsets[:, None]).mean(axis=0) for arm in arms]
        return Tabulated(GRID, np.array(values))

    @cached_property
    def _row_scores(self) -> list[tuple[NDArray, NDArray]]:
        """By design, each row's score and information at the averaged fit."""
        found = []
        for regression in self.studies.regressions.values():
            effects, rows = regression.design_effects, regression.rows
            coef = [
                self._in_own_study[d][:, s] for d, s in map(self.place.__getitem__, rows.studies)
            ]
            change = regression.linear_predictor(
                np.tensordot(self.average.probabilities, coef, (0, 1))
            )
            change -= regression.likelihood.linear - regression.offset
            # Blocking makes a mean contrast more precise than its rows, but not a rough shape.
            unblocked = np.sum(effects.score**2 / rows.fusion) / effects.information.sum()
            scale = max(effects.typical, unblocked)
            score = effects.score - effects.information * change
            found.append((score / scale, effects.information / scale))
        return found

    def residuals(self, arms: Sequence[int], numbers: Sequence[int]) -> Residuals | None:
        """Those of these studies' patients in the minus and the plus arm."""
        parts = []
        for d, regression in self.studies.regressions.items():
            rows, (score, information) = regression.rows, self._row_scores[d]
            is_counted = np.isin(rows.studies, numbers)[rows.study]
            is_counted &= np.isin(rows.arms, arms)[rows.arm]
            if is_counted.any():
                code = rows.centred_indicator(rows.arms.index(arms[1]), information * is_counted)
                kept = np.flatnonzero(is_counted)[subsample_rows(_RESIDUAL_ROWS, is_counted.sum())]
                parts.append(
                    (
                        rows.patients.x[kept],
                        (code * score)[kept],
                        (code**2 * information)[kept] + 1e-100,
                    )
                )
        return Residuals(*map(np.concatenate, zip(*parts, strict=True))) if parts else None


def _is_random(fit: Fit, n_studies: int) -> NDArray:
    """Mask of the layers that a pooled comparison leaves out. A lone study keeps its prognosis."""
    return fit.by_study & (~fit.is_prognosis | (n_studies > 1))


def _mean_link(links: Sequence[InverseLink], levels: NDArray, weight: NDArray) -> InverseLink:
    """The mean outcome over studies, whose arms' linear predictors lie ``levels`` above the mean.

    Each study keeps its own average effect, since that may relate to its baseline risk.
    """
    first = links[0]
    if isinstance(first, Identity):
        return Identity(float(weight @ [link.mean(np.zeros(1))[0] for link in links]), first.unit)
    grid = np.array([GRID, GRID])
    values = [link.mean(grid + level[:, None]) for link, level in zip(links, levels, strict=True)]
    return Tabulated(GRID, np.tensordot(weight, values, 1))
