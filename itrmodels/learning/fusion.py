"""IntLS and IntLF: refit a rule with what its donors' SepL rules offer."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from itrmodels.learning.evidence import Support
from itrmodels.learning.problem import Loan
from itrmodels.learning.separate import LearnedRule, Separate, final_decision
from itrmodels.learning.tuning import Search, default_grid
from itrmodels.trials.plan import Plan
from itrmodels.trials.study import Link, Trials


def fuse(trials: Trials, separate: Sequence[Separate], index: int, plan: Plan) -> LearnedRule:
    """Step (v) of Algorithm 1 and, for IntLF, step (ii) of Algorithm 2.

    Each donor's kappa is tuned once, in turn, so the cost grows with their number.
    """
    own, links = separate[index], trials.links(index)
    offers = [_offer(trials, separate, index, link) for link in links]
    loans = [loan for loan, _ in offers]
    search = Search(plan, np.zeros(1 + 2 * len(links)), list(own.rule.curves), own.rule.converged)
    search.setting[0] = own.rule.lam
    earned = Support(np.zeros(len(own.sample)), 1.0)
    for stage, parameter in enumerate(["kappa", "kappa_cross"][: 1 + (plan.method == "IntLF")]):
        grids = {}
        for k, link in enumerate(links):
            if stage and link.donor >= len(separate):
                continue  # an external rule comes without patients
            grid = getattr(plan, parameter).get((index, link.donor))
            grids[k] = grid = grid or default_grid(parameter, own.problem, plan)
            search.setting[1 + stage * len(links) + k] = grid[0]
            if stage and max(grid) > 0:
                loans[k] = _with_patients(loans[k], trials, separate, index, link)
        problem = replace(own.problem, loans=tuple(loans))
        for k, grid in grids.items():
            support = offers[k][1]
            if not stage and support is not None:
                earned += support
            target = own.problem.signed + earned.shift
            position = 1 + stage * len(links) + k
            search.tune(problem, target, position, grid, parameter, links[k].donor, support is None)
    borrowed = search.setting[1:].any()
    donors = [link.donor for link in links]
    kappa, kappa_cross = search.setting[1:].reshape(2, len(links)).tolist()
    return replace(
        own.rule,
        decision=final_decision(problem, own.feature_map, search)
        if borrowed
        else own.rule.decision,
        kappa=dict(zip(donors, kappa, strict=True)),
        kappa_cross=dict(zip(donors, kappa_cross, strict=True)),
        curves=tuple(search.curves),
        converged=search.converged,
    )


def _same_study(trials: Trials, index: int, link: Link) -> bool:
    pairs = trials.pairs
    return link.donor < len(pairs) and pairs[link.donor].study == pairs[index].study


def _donor_values(
    trials: Trials, separate: Sequence[Separate], index: int, link: Link, x: NDArray
) -> NDArray:
    """A local donor's oriented values at ``x``; also by fold, if it shares the rule's patients."""
    donor = separate[link.donor]
    by_fold = donor.fold_decisions if _same_study(trials, index, link) else []
    return link.sign * np.column_stack([f(x) for f in [*by_fold, donor.rule.decision]])


def _offer(
    trials: Trials, separate: Sequence[Separate], index: int, link: Link
) -> tuple[Loan, Support | None]:
    """A donor's loan, and the shift of the tuning target that the evidence supports."""
    own = separate[index]
    patients, contrasts = own.sample.patients, own.problem.contrasts
    overlap = 0.0
    if link.donor < len(separate):
        values = _donor_values(trials, separate, index, link, patients.x)
        donor = separate[link.donor]
        reliability, nobs = donor.rule.reliability, len(donor.sample)
        if _same_study(trials, index, link):
            # The comparator's share of each contrast's variance is the other arm's share of rows.
            overlap = float(np.sqrt(np.mean(own.sample.sign < 0) * np.mean(donor.sample.sign < 0)))
    else:
        column = link.donor - len(separate)
        values = link.sign * patients.external[:, [column]]
        reliability, nobs = trials.externals[column].reliability, trials.externals[column].nobs
    if reliability is None:
        precision = contrasts.precision
        reliability = precision.at_size(nobs / len(patients)) if precision else 0.0
    shift = np.column_stack([contrasts.shift(column) for column in values.T])
    own_values = own.rule.decision(patients.x)
    return Loan(shift), contrasts.support(own_values, values[:, -1], reliability, overlap)


def _with_patients(
    loan: Loan, trials: Trials, separate: Sequence[Separate], index: int, link: Link
) -> Loan:
    """Add the donor's patients, seen through the rule's own scaling."""
    donor = separate[link.donor].sample
    return replace(
        loan,
        features=separate[index].feature_map(donor.patients.x),
        mass=donor.mass * donor.patients.fusion / len(donor),
        decisions=_donor_values(trials, separate, index, link, donor.patients.x),
    )
