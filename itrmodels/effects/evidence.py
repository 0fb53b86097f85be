"""A study's evidence on its contrasts, with the main effect integrated out."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itrmodels.effects.elimination import Evidence
from itrmodels.effects.prognosis import Prognosis
from itrmodels.regression.adaptive import inverse_root
from itrmodels.regression.basis import LINE, STEP, Basis

_CHANCE_Z = 2.0  # from here, a sandwich variance is taken to exceed the modelled one
_NOTABLE = 1.25  # a curve with a smaller design effect, in typical ones, is not worth blurring


@dataclass(frozen=True)
class StudyEvidence:
    """The evidence on the coefficients b of a study's contrasts, on ``basis``.

    Attributes
    ----------
    extends : whether ``basis`` starts with the first stage's terms
    sampling : a typical coefficient's variance
    inflation : by (rule, term), the multiple of its variance that a term must stand out from
    between_groups : each average effect's design effect if groups hold several arms, or else 1
    main, drag, error : given b, the main effect's coefficients are ``main - drag @ b``, with the
        covariance ``error.T @ error``
    """

    prognosis: Prognosis
    basis: Basis
    extends: bool
    evidence: Evidence
    sampling: float
    inflation: NDArray
    between_groups: NDArray
    main: NDArray
    drag: NDArray
    error: NDArray

    @classmethod
    def of(cls, prognosis: Prognosis, basis: Basis, terms: NDArray) -> "StudyEvidence":
        """Reduce the study's rows, whose ``terms`` these are. Any basis will do."""
        rows, precision = prognosis.rows, prognosis.precision
        extends = basis.center is prognosis.basis.center
        main_terms = (terms if extends else prognosis.basis(rows.x))[prognosis.used]
        standard = prognosis.root @ main_terms  # their coefficients' prior is standard normal
        left = prognosis.working - prognosis.mean @ main_terms
        weighted, codes = standard * precision, rows.codes[1:, rows.arm]
        root = inverse_root(weighted @ standard.T + np.eye(len(standard)))
        explained = root @ np.hstack([(weighted * code) @ terms.T for code in codes])
        alone, error = root @ (weighted @ left), root @ prognosis.root
        information = rows.information(terms, precision, slice(1, None)) - explained.T @ explained
        score = ((codes * precision * left) @ terms.T).ravel() - alone @ explained
        typical, further, inflation, between_groups = _true_variance(prognosis, terms, basis.kind)
        return cls(
            prognosis,
            basis,
            extends,
            blurred(Evidence(information / typical, score / typical), further.ravel()),
            typical / precision.sum(),
            inflation,
            between_groups,
            prognosis.mean + alone @ error,
            error.T @ explained,
            np.sqrt(typical) * error,
        )


def _true_variance(
    prognosis: Prognosis, terms: NDArray, kind: NDArray
) -> tuple[float, NDArray, NDArray, NDArray]:
    """The typical design effect, each coefficient's variance beyond it, and two fields as named."""
    noise, residual = prognosis.rows.noise(terms, prognosis.precision), prognosis.residual
    # The first terms of another basis are the lines too, on which most freedom is spent.
    freedom, common = np.zeros(noise.stated.shape), min(len(terms), len(prognosis.basis.kind))
    freedom[:, :common] = prognosis.freedom[:, :common]
    modelled = noise.modelled(residual, freedom, prognosis.scale.binary)[1:]
    sandwich, variance = (values[1:] for values in noise.sandwich(residual))
    # Noise, or the groups' effects, may vary along a term. That counts once beyond chance.
    excess = np.maximum(sandwich - modelled, 1e-100)
    effects = modelled + np.maximum(excess - _CHANCE_Z**2 * variance / excess, 0)
    stated = (1 / noise.by_arm[:-1] + 1 / noise.by_arm[-1]) / 4
    informative = stated < 1e6 * stated[:, :1]
    typical = float(min(np.median(effects[informative]), effects[:, 0].min()))
    effects[:, 0] += (prognosis.tails - 1) * typical  # an arm's mean takes extreme values in full
    # A step is largely a line, so an error in it would blur the lines too.
    counts = (kind <= LINE) | ((kind != STEP) & (effects > _NOTABLE * typical))
    allowed = np.where(informative & counts, np.maximum(effects, typical), typical)
    # Of many curves, one will fit a few outliers, so each must pass on its sandwich variance.
    inflation = np.where(kind > LINE, np.maximum(np.maximum(sandwich, effects) / allowed, 1), 1)
    between_groups = np.maximum(modelled[:, 0] * noise.has_mixed_groups, 1)
    return typical, (allowed - typical) * stated, inflation, between_groups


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
