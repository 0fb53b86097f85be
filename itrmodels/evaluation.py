"""The result of ``evaluate``."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from itrmodels import _arguments
from itrmodels._confirmation.subgroups import interaction_tests
from itrmodels._io.pickles import versioned
from itrmodels._report import summaries
from itrmodels._report.document import Document, ShownAsSummary
from itrmodels._scores.estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@versioned
class Evaluation(ShownAsSummary):
    """Estimates of the rules' value, with standard errors and intervals.

    Attributes
    ----------
    table : pandas.DataFrame
        Indexed by ``study``, ``group`` (under ``by=``) and ``quantity``, with columns
        ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue`` (two-sided, against
        zero). The quantities are ``value`` (the mean outcome under the rule),
        ``benefit`` (the rule over its opposite), ``value[<arm>]`` (everyone gets that
        arm) and ``gain[<arm>]`` (the rule over that, paired). A positive benefit or
        gain always means that the rule helps. A ``reference`` adds ``value[reference]`` and
        ``gain[reference]``. Under ``joint=True`` there is no ``benefit``.
    nobs : pandas.Series
        Observed outcomes behind each study's or group's rows.
    alpha : float
        One minus the intervals' confidence level.

    See Also
    --------
    ITRResults.evaluate : Which gives the estimator.

    Examples
    --------
    >>> from itrmodels import IntLF, datasets
    >>> data = datasets.depression_trials()
    >>> res = IntLF.from_formula("hrsd_change ~ age + eeg1", data, "arm").fit()
    >>> res.evaluate().table.loc["synthetic_1"].loc["gain[SSRI]"].round(1).to_dict()
    {'estimate': 1.9, 'se': 0.7, 'lower': 0.6, 'upper': 3.2, 'pvalue': 0.0}
    """

    def __init__(self, estimates: Estimates, alpha: float) -> None:
        self._estimates = estimates
        self.table = estimates.with_intervals(alpha)
        self.nobs = estimates.nobs.copy()
        self.alpha = alpha

    @property
    def interaction(self) -> pd.DataFrame:
        """Under ``by=``, Cochran's ``q``, ``df`` and ``pvalue`` for equal gains in the subgroups.

        It is indexed by ``study``, ``variable`` and ``quantity``. A pooled rule has none.
        """
        return interaction_tests(self._estimates)

    def plot(self, *, ax: Any = None) -> "Figure":
        """Draw a forest plot of the gains, by any subgroups, with their tests of interaction.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            Where to draw. With subgroups, each rule has a panel for each of its gains.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from itrmodels import SepL, datasets
        >>> data = datasets.depression_trials().eval("older = age > 40")
        >>> res = SepL.from_formula("hrsd_change ~ eeg1", data, "arm").fit()
        >>> len(res.evaluate(by=["female", "older"]).plot().axes)
        4
        """
        from itrmodels._report.plots.estimates import plot_gains

        return plot_gains(self._estimates, self.alpha, ax)

    def summary(self, *, details: bool = False) -> Document:
        """The table, and how it was estimated, as a statsmodels ``Summary``.

        Parameters
        ----------
        details : bool
            Whether to print every rule's tables, where over three rules get only a row each.

        Examples
        --------
        >>> from itrmodels import IntLF, datasets
        >>> data = datasets.depression_trials()
        >>> res = IntLF.from_formula("hrsd_change ~ age + eeg1", data, "arm").fit()
        >>> res.evaluate().summary().title
        'Evaluation on hrsd_change (larger is better)'
        """
        return summaries.evaluation_summary(
            self._estimates, self.alpha, _arguments.flag("details", details)
        )
