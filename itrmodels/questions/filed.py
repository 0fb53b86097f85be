"""The average effects that came in rule files."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from itrmodels.data.extras import target_matrix
from itrmodels.nuisance.filling import filled
from itrmodels.trials.digest import Mean
from itrmodels.trials.study import File
from itrmodels.validation.analysis import Analysis


def filed_averages(analysis: Analysis) -> Iterator[tuple[File, Mean, float]]:
    """Each file, its plus arm's mean less its minus arm's, and the target's part in that variance.

    To a target it is standardized by the file's regression, and so only on the terms of that.
    """
    trials, target = analysis.trials, analysis.dataset.target
    for number, file in trials.files.items():
        digest, rule = file.digest, analysis.recipe.request.externals[number - len(trials.pairs)]
        if target is None:
            yield file, digest.average, 0.0
            continue
        try:
            x = target_matrix(target, rule.design)
        except ValueError as error:
            raise ValueError(f"The external rule {rule.name!r} needs more. {error}") from None
        terms = np.c_[np.ones(len(x)), digest.terms((rule.decision.filler or filled)(x))]
        means, sampling = terms.mean(axis=0), np.var(terms @ digest.contrast.estimate) / len(x)
        variance = means @ digest.contrast.covariance @ means + sampling + digest.between
        found = replace(
            digest.average, estimate=means @ digest.contrast.estimate, variance=variance
        )
        yield file, found, float(sampling)
