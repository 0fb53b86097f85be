"""The average effects that came in rule files."""

from collections.abc import Iterator

import numpy as np

from itrmodels._meta.estimates import FILE, ArmEstimates, StudyEstimates, of_difference
from itrmodels._meta.random_effects import Estimate
from itrmodels.data.extras import target_matrix
from itrmodels.nuisance.filling import filled
from itrmodels.validation.analysis import Analysis


def file_estimates(analysis: Analysis) -> Iterator[StudyEstimates]:
    """Each file's difference in means, as it was saved.

    To a target it is standardized by the file's regression, and so only on the terms of that.
    """
    trials, target = analysis.trials, analysis.dataset.target
    for number, file in trials.files.items():
        digest, rule = file.digest, analysis.recipe.request.externals[number - len(trials.pairs)]
        estimate, variance = digest.average.estimate, digest.average.variance
        if target is not None:
            try:
                x = target_matrix(target, rule.design)
            except ValueError as error:
                raise ValueError(f"The external rule {rule.name!r} needs more. {error}") from None
            terms = np.c_[np.ones(len(x)), digest.terms((rule.decision.filler or filled)(x))]
            centre, effects = terms.mean(axis=0), terms @ digest.contrast.estimate
            estimate, variance = effects.mean(), effects.var() / len(x) + digest.between
            variance += centre @ digest.contrast.covariance @ centre
        difference = Estimate(estimate, variance, digest.average.freedom)
        means = ArmEstimates(
            arms=file.pair.arms,
            estimate=np.array([arm.estimate for arm in digest.arms]),
            covariance=np.diag([arm.variance for arm in digest.arms]),
            df=np.full((2, 2), digest.average.freedom),
        )
        yield StudyEstimates(
            study=file.pair.study,
            source=FILE,
            effects=of_difference((file.pair.plus, file.pair.minus), difference),
            means=means,
        )
