"""The result of ``heterogeneity``."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from itrmodels import _arguments
from itrmodels._estimands.heterogeneity import HeterogeneityTables
from itrmodels._io.pickles import versioned
from itrmodels._report.document import Document, ShownAsSummary
from itrmodels._report.heterogeneity_summary import heterogeneity_summary
from itrmodels._validation.analysis import Analysis

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@versioned
class Heterogeneity(ShownAsSummary):
    """Whether the treatment effect varies between patients, and with what.

    An effect is the advantage of the arm that f(x) >= 0 recommends, in the outcome's units.

    Attributes
    ----------
    table : pandas.DataFrame
        Indexed by ``study`` and ``quantity``, with the columns of ``Evaluation.table``.
        ``autoc`` is the area under the targeting curve, which is above 0 when the predictions
        sort patients by their effect. ``calibration`` is the slope of the effect on its
        prediction: 1 if the predictions have the right spread, and 0 if they are noise.
        ``effect[1]`` and so on are the observed effects in equal groups, from the lowest
        predicted effect to the highest.
    moderators : pandas.DataFrame
        The same columns by ``study`` and ``term``: the change in the effect for one unit of
        the term, given the other terms. It uses no shrinkage and no other study's effects,
        so each p-value is a test of effect modification.

    See Also
    --------
    ITRResults.heterogeneity : Which gives the estimators.

    Examples
    --------
    >>> from itrmodels import IntLF, datasets
    >>> data = datasets.depression_trials()
    >>> res = IntLF.from_formula("hrsd_change ~ age + eeg1", data, "arm").fit()
    >>> res.heterogeneity().table.loc["synthetic_1", "estimate"].round(1).head(2).to_dict()
    {'autoc': 4.6, 'calibration': 1.1}
    """

    def __init__(self, analysis: Analysis, findings: HeterogeneityTables) -> None:
        self._analysis, self._findings = analysis, findings
        self.table = findings.table.copy()
        self.moderators = findings.moderators.copy()

    @property
    def predicted(self) -> pd.Series:
        """Each group's mean predicted effect, under the label of its observed one in ``table``."""
        groups = self.table.drop(["autoc", "calibration"], level="quantity").index
        means = [mean for rule in self._findings.rules for mean in rule.predicted]
        return pd.Series(means, groups, name="predicted")

    def summary(self, *, details: bool = False) -> Document:
        """Both tables, and what they show, as a statsmodels ``Summary``.

        Parameters
        ----------
        details : bool
            Whether to print every rule's tables, where over three rules get only a row each.

        Examples
        --------
        >>> from itrmodels import IntLF, datasets
        >>> data = datasets.depression_trials()
        >>> res = IntLF.from_formula("hrsd_change ~ age + eeg1", data, "arm").fit()
        >>> res.heterogeneity().summary().title
        'Heterogeneity of the effect on hrsd_change (larger is better)'
        """
        return heterogeneity_summary(
            self._analysis, self._findings, _arguments.flag("details", details)
        )

    def plot(self, study: Any = None, *, ax: Any = None) -> "Figure":
        """Plot the effect in each group, and the gain at every share of patients treated.

        For new patients, or studies left out, the first is a calibration plot of the observed
        effect against the predicted one. With over four rules, name a ``study`` for it.

        Parameters
        ----------
        study : label, optional
            One rule's name; by default all.
        ax : Axes or sequence of Axes, optional
            Where to draw: two panels for each rule.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from itrmodels import IntLF, datasets
        >>> data = datasets.depression_trials()
        >>> res = IntLF.from_formula("hrsd_change ~ age + eeg1", data, "arm").fit()
        >>> figure = res.heterogeneity().plot("synthetic_1")
        """
        from itrmodels._report.plots.effects import plot_heterogeneity

        return plot_heterogeneity(self._analysis, self._findings, study, ax)
