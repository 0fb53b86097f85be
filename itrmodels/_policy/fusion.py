"""IntLS and IntLF: refit a rule with what its donors' SepL rules offer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.settings import Grid, Settings
from itrmodels._arrays.study import DonorLink, Trials
from itrmodels._policy.problem import Loan, Problem, Support
from itrmodels._policy.sepl import Working, final_decision
from itrmodels._policy.tuning import Search, default_grid


@dataclass(frozen=True)
class _Donor:
    """A donor's two grids, what it offers, and the support for that; None if it may not lend."""

    link: DonorLink
    kappa: Grid
    cross: Grid
    loan: Loan
    support: Support | None


@dataclass(frozen=True)
class Fusion:
    """One rule and its donors. ``alone`` gives any local rule's SepL fit.

    The patients of the rule's ``joined`` donors are in its contrasts already.
    """

    trials: Trials
    settings: Settings
    index: int
    own: Working
    alone: Callable[[int], Working]

    def fit(self) -> Working:
        """Tune each donor's kappa once, in turn, then each kappa_cross, and solve."""
        rule, links = self.own.rule, self.trials.donor_links(self.index)
        setting = np.r_[rule.lam, np.zeros(2 * len(links))]
        search = Search(self.settings, setting, list(rule.curves), rule.converged)
        donors = [self._donor(link) for link in links]
        earned = self._tune_kappas(search, donors)
        problem = self._tune_crosses(search, donors, earned)
        return self._solved(search, problem, links, earned)

    def _donor(self, link: DonorLink) -> _Donor:
        kappa, cross = self._grid("kappa", link), self._grid("kappa_cross", link)
        if max(*kappa, *cross) > 0:
            return _Donor(link, kappa, cross, *self._offer(link))
        return _Donor(link, kappa, cross, Loan(np.zeros((len(self.own.sample), 1))), None)

    def _tune_kappas(self, search: Search, donors: Sequence[_Donor]) -> NDArray:
        """Step (v) of Algorithm 1. Returns the shift of the tuning target that donors earned."""
        problem = replace(self.own.problem, loans=tuple(donor.loan for donor in donors))
        search.setting[1 : 1 + len(donors)] = [donor.kappa[0] for donor in donors]
        earned = Support(np.zeros(len(self.own.sample)), 1.0)
        for place, donor in enumerate(donors, 1):
            number, barred = donor.link.donor, donor.support is None
            if donor.support and max(donor.kappa) > 0 and number not in self.own.rule.joined:
                earned += donor.support
            target = problem.signed + earned.shift
            search.tune(problem, target, place, donor.kappa, "kappa", number, barred)
        return earned.shift

    def _tune_crosses(self, search: Search, donors: Sequence[_Donor], earned: NDArray) -> Problem:
        """Step (ii) of Algorithm 2. Returns the problem with the donors' patients in it."""
        loans = (
            self._with_patients(d.loan, d.link) if max(d.cross) > 0 else d.loan for d in donors
        )
        problem, first = replace(self.own.problem, loans=tuple(loans)), 1 + len(donors)
        search.setting[first:] = [donor.cross[0] for donor in donors]
        for place, donor in enumerate(donors, first):
            number, barred = donor.link.donor, donor.support is None
            target = problem.signed + earned
            search.tune(problem, target, place, donor.cross, "kappa_cross", number, barred)
        return problem

    def _solved(
        self, search: Search, problem: Problem, links: Sequence[DonorLink], earned: NDArray
    ) -> Working:
        """The rule at the chosen setting, which is the rule's own if nothing is borrowed."""
        kappa, cross = (
            {link.donor: value for link, value in zip(links, values, strict=True)}
            for values in search.setting[1:].reshape(2, len(links)).tolist()
        )
        rule = replace(self.own.rule, kappa=kappa, kappa_cross=cross, curves=tuple(search.curves))
        converged = True
        if search.setting[1:].any():
            decision, converged = final_decision(problem, search.setting)
            effect = problem.contrasts.effect(earned, decision.imputer)
            rule = replace(rule, decision=decision, effect=effect)
        rule = replace(rule, converged=search.converged and converged)
        return Working(rule, self.own.sample, problem, search.setting, self.own.cv)

    def _is_local(self, link: DonorLink) -> bool:
        return link.donor < len(self.trials.pairs)

    def _same_study(self, link: DonorLink) -> bool:
        pairs = self.trials.pairs
        return self._is_local(link) and not set(pairs[link.donor].studies).isdisjoint(
            pairs[self.index].studies
        )

    def _grid(self, parameter: str, link: DonorLink) -> Grid:
        # An external rule comes without patients.
        if parameter == "kappa_cross" and not (
            self.settings.method == "IntLF" and self._is_local(link)
        ):
            return (0.0,)
        if given := getattr(self.settings, parameter).get((self.index, link.donor)):
            return given
        if link.donor in self.own.rule.joined:
            return (0.0,)  # the joint model has said all that this donor can
        return default_grid(parameter, self.own.problem, self.settings)

    def _donor_values(self, link: DonorLink, x: NDArray) -> NDArray:
        """A local donor's oriented values; also by fold, if it shares the rule's patients."""
        donor = self.alone(link.donor)
        by_fold = donor.fold_decisions if self._same_study(link) else []
        return link.sign * np.column_stack([f(x) for f in [*by_fold, donor.rule.decision]])

    def _offer(self, link: DonorLink) -> tuple[Loan, Support | None]:
        """A donor's loan, and the shift of the tuning target that the evidence supports."""
        own = self.own
        patients, contrasts = own.sample.patients, own.problem.contrasts
        overlap = 0.0
        if self._is_local(link):
            values = self._donor_values(link, patients.observed_x)
            donor = self.alone(link.donor)
            reliability, nobs = donor.rule.reliability, len(donor.sample)
            if self._same_study(link):
                # The comparator's share of a contrast's variance is the other arm's share of rows.
                overlap = float(
                    np.sqrt(np.mean(own.sample.sign < 0) * np.mean(donor.sample.sign < 0))
                )
        else:
            column = link.donor - len(self.trials.pairs)
            values = link.sign * patients.external_decisions[:, [column]]
            external = self.trials.externals[column]
            reliability, nobs = external.reliability, external.nobs
        if reliability is None:
            precision = contrasts.precision
            reliability = precision.at_size(nobs / len(patients)) if precision else 0.0
        shift = np.column_stack([contrasts.shift(column) for column in values.T])
        own_values = own.rule.decision(patients.x)
        return Loan(shift), contrasts.support(own_values, values[:, -1], reliability, overlap)

    def _with_patients(self, loan: Loan, link: DonorLink) -> Loan:
        """Add the donor's patients, seen through the rule's own scaling."""
        donor = self.alone(link.donor).sample
        return replace(
            loan,
            features=self.own.problem.space.features(donor.patients.observed_x),
            mass=donor.weight * donor.patients.fusion_weight / len(donor),
            decisions=self._donor_values(link, donor.patients.x),
        )
