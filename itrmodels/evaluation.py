"""The result of ``evaluate``."""

from itrmodels import arguments
from itrmodels.reporting import summaries
from itrmodels.reporting.document import Document, ShownAsSummary
from itrmodels.scoring.estimates import Estimates
from itrmodels.storage.pickles import versioned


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
    """

    def __init__(self, estimates: Estimates, alpha: float) -> None:
        self._estimates = estimates
        self.table = estimates.with_intervals(alpha)
        self.nobs = estimates.nobs.copy()
        self.alpha = alpha

    def summary(self, *, details: bool = False) -> Document:
        """The table, and how it was estimated, as a statsmodels ``Summary``.

        Parameters
        ----------
        details : bool
            Whether to print every rule's tables, where over three rules get only a row each.
        """
        return summaries.evaluation_summary(
            self._estimates, self.alpha, arguments.flag("details", details)
        )
