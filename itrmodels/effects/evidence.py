"""A study's evidence on its contrasts, with the main effect integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from itrmodels.effects.elimination import Evidence
from itrmodels.effects.levels import Levels
from itrmodels.effects.prognosis import Prognosis
from itrmodels.regression.adaptive import inverse_root
from itrmodels.regression.basis import LINE, STEP, Basis

_CHANCE_Z = 2.0  # from here, a sandwich variance is taken to exceed the modelled one
_NOTABLE = 1.25  # a curve with a smaller design effect, in typical ones, is not worth blurring


@dataclass(frozen=True)
class Summary:
    """All that the second stage needs: the evidence on the coefficients b of some contrasts.

    Attributes
    ----------
    sampling : a typical coefficient's variance
    spread : the outcome's SD, in the unit of the coefficients
    inflation : by (rule, term), the sandwich variance over the evidence's, where that is more
    between_groups : each average effect's design effect if groups hold several arms, or else 1
    overlap : by two rules, their estimates' correlation over that which equal noise would give
    start : a first stage on the leading terms of ``basis``, from whose priors the sweeps start
    """

    rules: tuple[int, ...]
    basis: Basis
    evidence: Evidence
    sampling: float
    spread: float
    inflation: NDArray
    between_groups: NDArray
    overlap: NDArray
    start: Prognosis | None

    @staticmethod
    def plain(
        rule: int, basis: Basis, evidence: Evidence, sampling: float, spread: float
    ) -> "Summary":
        """That of one contrast, whose evidence already has its true variance."""
        ones = np.ones((1, len(basis.kind))), np.ones(1), np.ones((1, 1))
        return Summary((rule,), basis, evidence, sampling, spread, *ones, None)


@dataclass(frozen=True)
class StudyEvidence(Summary):
    """The summary of a study whose patients are at hand.

    Given b, the main effect's coefficients are ``main - drag @ b``, with the covariance
    ``error.T @ error``. By rule, ``helped`` has the probability that a second outcome's effect is
    like this one's, and the share that it added to the information. ``doubt`` is the variance, by
    (rule, term), from not knowing how alike they are.
    """

    prognosis: Prognosis
    main: NDArray
    drag: NDArray
    error: NDArray
    helped: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    doubt: NDArray | float = 0.0

    @classmethod
    def of(cls, prognosis: Prognosis, basis: Basis, terms: NDArray) -> "StudyEvidence":
        """Reduce the study's rows, whose ``terms`` these are. Any basis will do."""
        extends, levels = basis.center is prognosis.basis.center, Levels.of(prognosis)
        main_terms = (terms if extends else prognosis.basis(prognosis.rows.x))[prognosis.used]
        # The main effect's coordinates, in which its prior is standard normal, then the response.
        others = np.vstack(
            [prognosis.root @ main_terms, prognosis.working - prognosis.mean @ main_terms]
        )
        among, across, information, kept = _products(prognosis, levels, others, terms)
        root = inverse_root(among[:-1, :-1] + np.eye(len(main_terms)))
        explained, alone, error = root @ across[:-1], root @ among[:-1, -1], root @ prognosis.root
        information -= explained.T @ explained
        score = across[-1] - alone @ explained
        typical, further, inflation, between = _true_variance(
            prognosis, levels, kept, terms, basis.kind
        )
        return cls(
            prognosis.rows.rules,
            basis,
            blurred(Evidence(information / typical, score / typical), further.ravel()),
            typical / (levels or prognosis).precision.sum(),
            prognosis.scale.spread,
            inflation,
            between,
            _overlap(prognosis, levels),
            prognosis if extends else None,
            prognosis,
            prognosis.mean + alone @ error,
            error.T @ explained,
            np.sqrt(typical) * error,
        )


def _products(
    prognosis: Prognosis, levels: Levels | None, others: NDArray, terms: NDArray
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """The weighted products among ``others``, across to the contrasts' terms, and among those.

    Last comes the share of each (rule, term)'s information that is left without groups' levels.
    """
    rows, precision = prognosis.rows, (levels or prognosis).precision
    weighted, codes = others * precision, rows.codes[1:, rows.arm]
    among, information = weighted @ others.T, rows.information(terms, precision, slice(1, None))
    across = np.hstack([(weighted * code) @ terms.T for code in codes])
    whole = information.diagonal() + 1e-100
    if levels is not None:
        first, second = (
            levels.sums(others),
            np.hstack([levels.sums(terms * code) for code in codes]),
        )
        among -= first.T @ first
        across -= first.T @ second
        information -= second.T @ second
    kept = np.maximum(information.diagonal() + 1e-100, 1e-100) / whole
    return among, across, information, kept.reshape(len(codes), -1)


def _true_variance(
    prognosis: Prognosis, levels: Levels | None, kept: NDArray, terms: NDArray, kind: NDArray
) -> tuple[float, NDArray, NDArray, NDArray]:
    """The typical design effect, each coefficient's variance beyond it, and two fields as named."""
    noise = prognosis.rows.noise(terms, (levels or prognosis).precision)
    residual = whole = prognosis.residual
    if levels is not None:
        residual = levels.residual(prognosis)
        whole = residual / np.sqrt(levels.kept)
    # The first terms of another basis are the lines too, on which most freedom is spent.
    freedom, common = np.zeros(noise.stated.shape), min(len(terms), len(prognosis.basis.kind))
    freedom[:, :common] = prognosis.freedom[:, :common]
    modelled = noise.modelled(whole, freedom, prognosis.scale.binary)[1:]
    sandwich, variance = (values[1:] for values in noise.sandwich(residual))
    sandwich, variance = sandwich / kept, variance / kept**2
    # Noise, or the groups' effects, may vary along a term. That counts once beyond chance.
    excess = np.maximum(sandwich - modelled, 1e-100)
    effects = modelled + np.maximum(excess - _CHANCE_Z**2 * variance / excess, 0)
    stated = (1 / noise.by_arm[:-1] + 1 / noise.by_arm[-1]) / 4 / kept
    informative = stated < 1e6 * stated[:, :1]
    typical = float(min(np.median(effects[informative]), effects[:, 0].min()))
    effects[:, 0] += (prognosis.tails - 1) * typical  # an arm's mean takes extreme values in full
    # A step is largely a line, so an error in it would blur the lines too.
    counts = (kind <= LINE) | ((kind != STEP) & (effects > _NOTABLE * typical))
    allowed = np.where(informative & counts, np.maximum(effects, typical), typical)
    inflation = np.maximum(np.maximum(sandwich, effects) / allowed, 1)
    between_groups = np.maximum(modelled[:, 0] * noise.has_mixed_groups, 1)
    return typical, (allowed - typical) * stated, inflation, between_groups


def _overlap(prognosis: Prognosis, levels: Levels | None) -> NDArray:
    """Two contrasts are correlated as far as their noise is that of the arm which they share."""
    rows, precision = prognosis.rows, (levels or prognosis).precision
    if len(rows.rules) == 1:
        return np.ones((1, 1))
    residual = prognosis.residual if levels is None else levels.residual(prognosis)
    size = np.bincount(rows.arm, precision)
    noise = np.bincount(rows.arm, precision * rows.weight * residual**2) + 1e-100
    true, stated = (np.sqrt(v[-1] / (v[:-1] + v[-1])) for v in (noise / size**2, 1 / size))
    return np.where(np.eye(len(true)), 1, np.outer(true / stated, true / stated))


def blurred(evidence: Evidence, variance: NDArray) -> Evidence:
    """The evidence that is left when each estimate has this further independent error."""
    some = np.flatnonzero(variance)
    spread = np.sqrt(variance[some])
    cross = evidence.information[some] * spread[:, None]
    root = inverse_root(cross[:, some] * spread + np.eye(len(some)))
    lost = root @ cross
    return Evidence(
        evidence.information - lost.T @ lost,
        evidence.score - root @ (spread * evidence.score[some]) @ lost,
    )
