"""The evidence in rule files, carried over to the basis of the studies at hand."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from itrmodels.effects.elimination import Evidence
from itrmodels.effects.evidence import StudyEvidence, Summary
from itrmodels.effects.prognosis import Reported
from itrmodels.effects.rows import Rows
from itrmodels.effects.scaling import beyond_chance
from itrmodels.regression.adaptive import inverse_root
from itrmodels.regression.basis import Basis
from itrmodels.regression.least_squares import coefficients
from itrmodels.trials.digest import Coefficients
from itrmodels.trials.folds import at_most
from itrmodels.trials.study import File

_ROWS = 5000  # enough to express one basis in another
_UNSEEN = 1e-9  # a mean square, of terms whose SD in their own study is 1


@dataclass(frozen=True)
class _Local:
    """Patients at hand: their ``terms`` from the common ``level``, and those of the files."""

    terms: NDArray
    foreign: NDArray
    level: NDArray
    size: float
    unit: float

    @classmethod
    def of(cls, rows: Sequence[Rows], bases: Sequence[Basis], unit: float) -> "_Local":
        sizes, terms, foreign = np.array([len(own.x) for own in rows]), [], []
        for basis, own in zip(bases, rows, strict=True):
            assert own.foreign is not None
            kept = at_most(-(-_ROWS * len(own.x) // sizes.sum()), len(own.x))
            terms.append(replace(basis, level=None)(own.x[kept]).T)
            foreign.append(own.foreign[kept])
        level = np.average(np.array([basis.level for basis in bases]), 0, sizes)
        return cls(np.vstack(terms) - level, np.vstack(foreign), level, sizes.sum(), unit or 1.0)

    def carried(self, file: File) -> tuple[NDArray, NDArray, NDArray]:
        """Each term's slopes on the file's terms, its mean there, and that beyond chance.

        A term that the file has too is carried over exactly. Of the others, as of a covariate that
        its study lacked, it tells only as far as they go with its own in the patients at hand.
        """
        theirs, count = self.foreign[:, file.place], len(self.terms)
        if count < 2 * theirs.shape[1]:
            theirs = theirs[:, : len(file.digest.terms.columns)]
        center, mean, slopes = coefficients(theirs, self.terms, np.ones(count))
        whole, explained = self.terms.var(axis=0), (theirs @ slopes).var(axis=0)
        by_chance = (whole - explained) * len(slopes) / max(count - len(slopes) - 1, 1)
        slopes *= np.clip(1 - by_chance / (explained + 1e-300), 0, 1)
        there = mean - center @ slopes
        there[0] = 0
        return slopes, there, beyond_chance(there, whole * (1 / self.size + 1 / file.digest.units))

    def evidence(
        self, file: File, found: Coefficients, slopes: NDArray, means: NDArray
    ) -> Evidence:
        """On coefficients whose terms have these slopes and means in the file's study.

        What does not vary in the patients at hand, such as a label that none has, is held at their
        value. So its coefficient counts only toward the effect there.
        """
        matrix = np.zeros((len(found.estimate), len(means)))
        matrix[0], matrix[1 : 1 + len(slopes)] = means, slopes
        matrix[0, 0] = 1
        theirs = np.c_[np.ones(len(self.foreign)), self.foreign[:, file.place]]
        sizes, axes = np.linalg.eigh(theirs.T @ theirs)
        seen = axes.T[sizes > _UNSEEN * len(theirs)]
        root = inverse_root(seen @ found.covariance @ seen.T) @ seen
        scaled = self.unit * root @ matrix
        return Evidence(scaled.T @ scaled, root @ found.estimate @ scaled)


def main_effects(
    files: Iterable[File], rows: Sequence[Rows], bases: Sequence[Basis], unit: float
) -> list[Reported]:
    """What each file says of prognosis, for the first stage of these studies."""
    local, found = _Local.of(rows, bases, unit), []
    for file in files:
        own, slopes = file.digest.prognosis, local.carried(file)[0]
        evidence = local.evidence(file, own, slopes, 0 * local.level)
        sampling, spread = own.covariance[0, 0] / local.unit**2, file.digest.sd / local.unit
        found.append(Reported(evidence, sampling, spread))
    return found


def with_files(
    studies: Sequence[StudyEvidence],
    files: Mapping[int, File],
    pooled: Mapping[int, tuple[int, int]],
) -> list[Summary]:
    """The studies' summaries, and then the files'.

    Those that are ``pooled`` become part of a rule's instead, which is given with a sign.
    """
    if not files:
        return list(studies)
    rows, found = [study.prognosis.rows for study in studies], list[Summary](studies)
    # A coefficient is half a contrast.
    local = _Local.of(rows, [study.basis for study in studies], 2 * studies[0].prognosis.scale.unit)
    for k, study in enumerate(studies):
        for layer, rule in enumerate(study.rules):
            if own := [(files[n], sign) for n, (into, sign) in pooled.items() if into == rule]:
                found[k] = study = _pooled(study, layer, own, local)
    for number, file in files.items():
        if number not in pooled:
            slopes, there, apart = local.carried(file)
            basis = replace(studies[0].basis, level=local.level + apart, stand_in=None)
            sampling = file.digest.contrast.covariance[0, 0] / local.unit**2
            evidence = local.evidence(file, file.digest.contrast, slopes, there - apart)
            spread = 2 * file.digest.sd / local.unit
            found.append(Summary.plain(number, basis, evidence, sampling, spread))
    return found


def _pooled(
    study: StudyEvidence, layer: int, files: Sequence[tuple[File, int]], local: _Local
) -> StudyEvidence:
    """One rule's evidence with these files' added, each with its terms about its own means.

    So the slopes come from within studies, and the average effect is that of all their patients.
    """
    size = len(study.basis.kind)
    block = slice(layer * size, (layer + 1) * size)
    information, score = study.evidence.information.copy(), study.evidence.score.copy()
    alone, gaps = information[block, block][0, 0], np.zeros(size)
    for file, sign in files:
        slopes, there, _ = local.carried(file)
        added = local.evidence(file, file.digest.contrast, slopes, np.zeros(size))
        information[block, block] += added.information
        score[block] += sign * added.score
        gaps += added.information[0, 0] * (there + local.level - study.basis.level)
    # The evidence is now on the effect at everyone's means, and the basis starts from the study's.
    move, total = np.eye(len(score)), information[block, block][0, 0]
    move[block.start, block] += gaps / total
    return replace(
        study,
        evidence=Evidence(move.T @ information @ move, score @ move),
        sampling=study.sampling * alone / total,
        drag=study.drag @ move,
    )
