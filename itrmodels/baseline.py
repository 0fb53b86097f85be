"""The result of ``baseline``."""

from itrmodels._estimands.description import Description
from itrmodels._report.baseline_summary import baseline_parts
from itrmodels._report.document import Document


class Baseline(Document):
    """The patients of each study and their outcomes, as a statsmodels ``Summary``.

    It has ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

    Attributes
    ----------
    covariates : pandas.DataFrame
        Indexed by ``covariate`` and ``study``, or ``arm``, with ``n``, ``missing``, ``mean``,
        ``sd`` and ``smd``, the standardized difference from all the other patients. A category
        has a covariate for each label, whose mean is a share.
    outcomes : pandas.DataFrame
        Indexed by ``study`` and ``arm``, with ``n``, ``missing``, ``mean`` and ``sd``. In place of
        the last two, a ``Surv`` outcome has the numbers of ``events``, any ``competing`` ones,
        and those ``censored``, by the horizon.

    Examples
    --------
    >>> from itrmodels import IntLF, datasets
    >>> data = datasets.depression_trials()
    >>> res = IntLF.from_formula("hrsd_change ~ age + eeg1", data, "arm").fit()
    >>> res.baseline().outcomes.loc["synthetic_1"].round(1)
               n  missing  mean   sd
    arm
    SSRI     101        0   7.7  7.4
    placebo  102        0   6.8  7.1
    """

    def __init__(self, description: Description) -> None:
        super().__init__(*baseline_parts(description))
        self._description = description
        self.covariates, self.outcomes = description.covariates, description.outcomes

    def __reduce__(self) -> tuple:
        return Baseline, (self._description,), {"extra_txt": self.extra_txt}
