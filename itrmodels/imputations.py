"""Combining the results of multiply imputed data sets."""

from collections.abc import Iterable
from typing import Any

from itrmodels._confirmation.imputations import (
    combined_averages,
    combined_estimates,
    combined_heterogeneity,
)
from itrmodels._report.wording import model_outcome
from itrmodels.average_effects import AverageEffects
from itrmodels.evaluation import Evaluation
from itrmodels.exceptions import listing
from itrmodels.heterogeneity import Heterogeneity

Result = Evaluation | AverageEffects | Heterogeneity


def combine_imputations(results: Iterable[Result]) -> Result:
    """Combine the same analysis of several imputed data sets, by Rubin's rules.

    Parameters
    ----------
    results : list of Evaluation, of AverageEffects or of Heterogeneity
        One for each imputed data set, from the same call.

    Returns
    -------
    Evaluation, AverageEffects or Heterogeneity
        With the same tables and summary.

    Notes
    -----
    Of m estimates, the mean has the variance U + (1 + 1/m) B, where U is their mean variance and B
    the variance between them. The degrees of freedom are Barnard and Rubin's [1]_, as in
    ``mice::pool.scalar``. Each data set has its own rule, so a value is that of the way of fitting.

    References
    ----------
    .. [1] Barnard and Rubin (1999). Biometrika 86, 948.

    Examples
    --------
    >>> from itrmodels import SepL, combine_imputations, datasets
    >>> data = datasets.depression_trials()
    >>> known = data.age[data.index % 5 > 0]  # the other ages are drawn from these
    >>> drawn = (known.sample(len(data), replace=True, random_state=k).to_numpy() for k in range(3))
    >>> imputed = [data.assign(age=data.age.where(data.index % 5 > 0, ages)) for ages in drawn]
    >>> fits = [SepL.from_formula("hrsd_change ~ age", part, "arm").fit() for part in imputed]
    >>> combine_imputations([res.average_effects() for res in fits]).table.shape
    (3, 5)
    """
    imputed: list[Any] = list(results) if isinstance(results, Iterable) else [results]
    _require_same_analysis(imputed)
    first = imputed[0]
    if isinstance(first, Evaluation):
        estimates = combined_estimates([result._estimates for result in imputed])
        return Evaluation(estimates, first.alpha)
    if isinstance(first, AverageEffects):
        averages = combined_averages([result._tables.averages for result in imputed])
        return AverageEffects(averages, first.alpha)
    findings = [result._findings for result in imputed]
    if not all(tables.slopes for tables in findings):
        raise ValueError("These were saved without degrees of freedom. Call heterogeneity() again.")
    return Heterogeneity(first._analysis, combined_heterogeneity(findings))


def _require_same_analysis(results: list[Any]) -> None:
    """Refuse fewer than two results, or results that are not of one call on the same patients."""
    kinds = list(dict.fromkeys(map(type, results)))
    if len(kinds) > 1 or not all(isinstance(result, Result) for result in results):
        raise TypeError(
            "results must all come from one of evaluate(), average_effects() and heterogeneity(), "
            f"but they are {listing(kind.__name__ for kind in kinds)}. Make that call on each fit."
        )
    if len(results) < 2:
        raise ValueError(
            f"Rubin's rules need two imputations or more, and results has {len(results)}."
        )
    first_layout = _layout(results[0])
    for k, result in enumerate(results[1:], 1):
        for part, values in _layout(result).items():
            expected = first_layout[part]
            if values != expected:
                differing = [v for v in [*expected, *values] if (v in values) != (v in expected)]
                raise ValueError(
                    f"results[0] and results[{k}] differ in their {part} "
                    f"({listing(differing, 4) or 'in order'}). Make the same call on each imputed "
                    "data set, with the same patients. Merge any category that some of them lack."
                )


def _layout(result: Result) -> dict[str, list]:
    """Return the rows, settings and sizes that must be the same in every imputation."""
    layout = {"rows": list(result.table.index)}
    if isinstance(result, Evaluation):
        estimates = result._estimates
        settings = [
            estimates.outcome,
            estimates.direction,
            estimates.estimator,
            estimates.cross_fitted,
            estimates.left_out,
            result.alpha,
        ]
        sizes = list(result.nobs) if result.nobs.index.nlevels == 1 else []
        return layout | {"settings": settings, "numbers of patients": sizes}
    if isinstance(result, AverageEffects):
        averages = result._tables.averages
        analysis = averages.analysis
        settings = [averages.measure.name, averages.adjust, averages.tau_estimator, result.alpha]
        layout["rows that can be estimated"] = list(result.table.index[result.table["se"].notna()])
    else:
        analysis, settings = result._analysis, [result._findings.external]
        layout["terms"] = list(result.moderators.index)
    layout["settings"] = [model_outcome(analysis), *settings]
    return layout | {"numbers of patients": [len(study) for study in analysis.trials.studies]}
