"""The result of ``average_effects``."""

from typing import TYPE_CHECKING, Any

from itrmodels.questions.averages import Averages
from itrmodels.reporting.averages_summary import averages_summary
from itrmodels.reporting.document import Document, ShownAsSummary
from itrmodels.storage.pickles import versioned

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@versioned
class AverageEffects(ShownAsSummary):
    """Which arm is better on average: in each study, pooled, and through shared arms.

    A comparison is named ``"<arm> vs <arm>"``. Its estimate is the first arm's mean less the
    second's, on the outcome's own scale and before any cost. Under ``by=``, every index has a
    ``group`` after the comparison.

    Attributes
    ----------
    table : pandas.DataFrame
        Indexed by ``comparison`` and ``source``, with the columns of ``Evaluation.table``. A
        source is a study, ``"pooled"`` where several made the comparison, or ``"indirect"``,
        which uses only the studies that did not.
    between : pandas.DataFrame
        For each comparison of several ``studies``: the ``sd`` of their true effects, ``i2`` as a
        share, Cochran's ``q`` and its ``pvalue``, and ``prediction_lower`` and
        ``prediction_upper`` for the true effect in a new study.
    consistency : pandas.DataFrame
        For each comparison that has both, the direct estimate less the indirect one, with the
        columns of ``table``.
    alpha : float
        One minus the intervals' confidence level.

    Notes
    -----
    Studies are pooled with random effects, by Paule and Mandel's variance and Hartung and
    Knapp's interval, widened where that would fall short. docs/many-trials.md has the details.
    """

    def __init__(self, averages: Averages, alpha: float) -> None:
        self._averages, self.alpha = averages, alpha
        self.table = averages.table(alpha)
        self.between = averages.between(alpha)
        self.consistency = averages.consistency(alpha)

    def summary(self) -> Document:
        """The tables, and what they show, as a statsmodels ``Summary``."""
        return averages_summary(self._averages, self.alpha)

    def plot(self, *, ax: Any = None) -> "Figure":
        """Draw a forest plot.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from itrmodels.reporting.plots.forest import plot_forest

        return plot_forest(self._averages, self.alpha, ax)
