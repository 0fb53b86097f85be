"""How alike the comparisons with one arm are, and on which terms they differ."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.study import Pair
from itrmodels._cate import structures
from itrmodels._cate.evidence.scores import Evidence
from itrmodels._cate.hierarchy import Studies, refit, star_average
from itrmodels._cate.sweeps import Fit
from itrmodels._regression.spike_and_slab import MIN_INFORMATION, inverse_cholesky


class Similarity:
    """The rules' contrasts, each as the shared ``arm``'s advantage, in the order of ``rules``.

    ``loadings`` is (structure, rule), and ``probabilities`` are the structures'. When each rule
    has its own contrast, ``alone`` has its coefficients as (rule, term), and ``estimate`` and
    ``variance`` have those without shrinkage.
    """

    def __init__(self, studies: Studies, arm: int, pairs: Mapping[int, Pair]) -> None:
        self.rules, self.basis = {rule: k for k, rule in enumerate(pairs)}, studies.basis
        designs = _split(studies.designs, list(pairs.values()))
        comparisons = [
            {
                d: pair.minus + pair.plus - arm
                for d, e in enumerate(designs)
                if e.studies[0] in pair.studies
            }
            for pair in pairs.values()
        ]
        separate = studies.separate
        if studies.shared_arm is None or comparisons != studies.comparisons:
            layers = structures.star(designs, comparisons, np.zeros(len(pairs)))
            separate = refit(layers, designs, separate)
        average, self.loadings = star_average(designs, comparisons, separate)
        self.probabilities, self.alone = (
            average.probabilities,
            2 * separate.posterior.mean[-len(pairs) :],
        )
        between = 4 * separate.between[separate.by_study & ~separate.is_prognosis].max(
            axis=0, initial=0
        )
        unshrunk = [_unshrunk(separate, d) for d in range(len(designs))]
        self.estimate, self.variance = np.zeros((2, *self.alone.shape))
        self._shared_arm_errors: list[dict[int, NDArray]] = []
        for k, comparison in enumerate(comparisons):
            parts = []
            for d, other in comparison.items():
                (estimate, variance), both = unshrunk[d], map(designs[d].arms.index, (arm, other))
                first, second = both
                parts.append(
                    (
                        estimate[:, first] - estimate[:, second],
                        variance[:, first],
                        variance[:, second],
                    )
                )
            estimate, in_shared_arm, in_other = map(np.vstack, zip(*parts, strict=True))
            weight = 1 / (in_shared_arm + in_other + between)
            self.variance[k] = 1 / weight.sum(axis=0)
            weight *= self.variance[k]
            self.estimate[k] = (weight * estimate).sum(axis=0)
            numbers = [study for d in comparison for study in designs[d].studies]
            self._shared_arm_errors.append(
                dict(zip(numbers, weight * np.sqrt(in_shared_arm), strict=True))
            )

    def difference(self, rule: int, other: int) -> NDArray:
        """By term, the z-value of the difference between two rules' unshrunk coefficients."""
        both = [self.rules[rule], self.rules[other]]
        first, second = (self._shared_arm_errors[k] for k in both)
        covariance = sum(first[study] * second[study] for study in first.keys() & second.keys())
        variance = np.maximum(self.variance[both].sum(axis=0) - 2 * covariance, 1e-100)
        return np.diff(self.estimate[both], axis=0)[0] / np.sqrt(variance)


def _split(designs: Sequence[Evidence], pairs: Sequence[Pair]) -> list[Evidence]:
    """The evidence, with the studies apart that belong to different rules."""
    parts = []
    for design in designs:
        by_rules: dict[tuple[bool, ...], list[int]] = {}
        for s, study in enumerate(design.studies):
            by_rules.setdefault(tuple(study in pair.studies for pair in pairs), []).append(s)
        parts += [design.take(positions) for positions in by_rules.values()]
    return parts


def _unshrunk(fit: Fit, design: int) -> tuple[NDArray, NDArray]:
    """Each arm's coefficients from its own patients, and their variances: (study, arm, term).

    Each corrects the fit by one step, in which the other terms in use keep their priors.
    """
    block = fit.posterior.blocks[design]
    evidence, coef = block.evidence, fit.posterior.arm_coefficients(design)
    prior = (block.loads**2).mean(axis=(0, 1)) @ fit.posterior.variance[block.layers]
    used, (estimate, variance) = np.flatnonzero(prior), np.empty((2, *coef.shape))
    for cell in np.ndindex(coef.shape[:2]):
        information = evidence.information[cell]
        score = evidence.score[cell] - information @ coef[cell]
        root = inverse_cholesky(information[np.ix_(used, used)] + np.diag(1 / prior[used]))
        explained, posterior = root @ information[used], (root**2).sum(axis=0)
        left = information.diagonal() - (explained**2).sum(axis=0)
        left_score = score - root @ score[used] @ explained
        left[used] = 1 / posterior - 1 / prior[used]
        left_score[used] = root.T @ (root @ score[used]) / posterior
        left = np.maximum(left, MIN_INFORMATION)
        estimate[cell], variance[cell] = (
            coef[cell] + left_score / left,
            evidence.inflation[1] / left,
        )
    return estimate, variance
