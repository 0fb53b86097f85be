"""IntLS and IntLF: refit a rule with what its donors' SepL rules offer."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from itrmodels.learning.agreement import Support
from itrmodels.learning.problem import Loan
from itrmodels.learning.separate import Working, final_decision
from itrmodels.learning.tuning import Search, default_grid
from itrmodels.trials.plan import Grid, Plan
from itrmodels.trials.study import Link, Trials


@dataclass(frozen=True)
class Fusion:
    """One rule and its donors. ``alone`` gives any local rule's SepL fit.

    The patients of the rule's ``joined`` donors are in its contrasts already.
    """

    trials: Trials
    plan: Plan
    index: int
    own: Working
    alone: Callable[[int], Working]

    def fit(self) -> Working:
        """Step (v) of Algorithm 1 and, for IntLF, step (ii) of Algorithm 2.

        Each donor's kappa is tuned once, in turn.
        """
        own, links = self.own, self.trials.links(self.index)
        grids = [[self._grid(name, link) for link in links] for name in ("kappa", "kappa_cross")]
        idle = Loan(np.zeros((len(own.sample), 1))), None
        offers = [
            self._offer(link) if max(*kappa, *cross) > 0 else idle
            for link, kappa, cross in zip(links, *grids, strict=True)
        ]
        loans = [loan for loan, _ in offers]
        search = Search(
            self.plan, np.zeros(1 + 2 * len(links)), list(own.rule.curves), own.rule.converged
        )
        search.setting[0] = own.rule.lam
        earned = Support(np.zeros(len(own.sample)), 1.0)
        for stage, parameter in enumerate(["kappa", "kappa_cross"]):
            first = 1 + stage * len(links)
            search.setting[first : first + len(links)] = [grid[0] for grid in grids[stage]]
            for k, link in enumerate(links):
                if stage and max(grids[stage][k]) > 0:
                    loans[k] = self._with_patients(loans[k], link)
            problem = replace(own.problem, loans=tuple(loans))
            for k, (link, (_, support)) in enumerate(zip(links, offers, strict=True)):
                if (
                    not stage
                    and support
                    and max(grids[0][k]) > 0
                    and link.donor not in own.rule.joined
                ):
                    earned += support
                target = own.problem.signed + earned.shift
                search.tune(
                    problem,
                    target,
                    first + k,
                    grids[stage][k],
                    parameter,
                    link.donor,
                    support is None,
                )
        kappa, cross = search.setting[1:].reshape(2, len(links)).tolist()
        rule = replace(
            own.rule,
            kappa={link.donor: value for link, value in zip(links, kappa, strict=True)},
            kappa_cross={link.donor: value for link, value in zip(links, cross, strict=True)},
            curves=tuple(search.curves),
            converged=search.converged,
        )
        if search.setting[1:].any():
            decision, converged = final_decision(problem, search.setting)
            effect = problem.contrasts.effect(earned.shift, decision.filler)
            rule = replace(
                rule, decision=decision, converged=rule.converged and converged, effect=effect
            )
        return Working(rule, own.sample, problem, search.setting, own.cv)

    def _is_local(self, link: Link) -> bool:
        return link.donor < len(self.trials.pairs)

    def _same_study(self, link: Link) -> bool:
        pairs = self.trials.pairs
        return self._is_local(link) and pairs[link.donor].study == pairs[self.index].study

    def _grid(self, parameter: str, link: Link) -> Grid:
        # An external rule comes without patients.
        if parameter == "kappa_cross" and not (
            self.plan.method == "IntLF" and self._is_local(link)
        ):
            return (0.0,)
        if given := getattr(self.plan, parameter).get((self.index, link.donor)):
            return given
        if link.donor in self.own.rule.joined:
            return (0.0,)  # the joint model has said all that this donor can
        return default_grid(parameter, self.own.problem, self.plan)

    def _donor_values(self, link: Link, x: NDArray) -> NDArray:
        """A local donor's oriented values; also by fold, if it shares the rule's patients."""
        donor = self.alone(link.donor)
        by_fold = donor.fold_decisions if self._same_study(link) else []
        return link.sign * np.column_stack([f(x) for f in [*by_fold, donor.rule.decision]])

    def _offer(self, link: Link) -> tuple[Loan, Support | None]:
        """A donor's loan, and the shift of the tuning target that the evidence supports."""
        own = self.own
        patients, contrasts = own.sample.patients, own.problem.contrasts
        overlap = 0.0
        if self._is_local(link):
            values = self._donor_values(link, patients.measured)
            donor = self.alone(link.donor)
            reliability, nobs = donor.rule.reliability, len(donor.sample)
            if self._same_study(link):
                # The comparator's share of a contrast's variance is the other arm's share of rows.
                overlap = float(
                    np.sqrt(np.mean(own.sample.sign < 0) * np.mean(donor.sample.sign < 0))
                )
        else:
            column = link.donor - len(self.trials.pairs)
            values = link.sign * patients.external[:, [column]]
            external = self.trials.externals[column]
            reliability, nobs = external.reliability, external.nobs
        if reliability is None:
            precision = contrasts.precision
            reliability = precision.at_size(nobs / len(patients)) if precision else 0.0
        shift = np.column_stack([contrasts.shift(column) for column in values.T])
        own_values = own.rule.decision(patients.x)
        return Loan(shift), contrasts.support(own_values, values[:, -1], reliability, overlap)

    def _with_patients(self, loan: Loan, link: Link) -> Loan:
        """Add the donor's patients, seen through the rule's own scaling."""
        donor = self.alone(link.donor).sample
        return replace(
            loan,
            features=self.own.problem.space.features(donor.patients.measured),
            mass=donor.mass * donor.patients.fusion / len(donor),
            decisions=self._donor_values(link, donor.patients.x),
        )
