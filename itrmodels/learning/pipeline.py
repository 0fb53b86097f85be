"""The whole fit, from study arrays to rules."""

from dataclasses import dataclass, replace

from numpy.typing import NDArray

from itrmodels.learning.fusion import fuse
from itrmodels.learning.screening import rank_candidates
from itrmodels.learning.separate import LearnedRule, fit_separate
from itrmodels.trials.plan import Plan
from itrmodels.trials.study import Trials


@dataclass(frozen=True)
class Fit:
    """The rules, and the candidate columns that the screen appended to their terms."""

    rules: tuple[LearnedRule, ...]
    screened: tuple[int, ...]

    @property
    def converged(self) -> bool:
        """Whether every solve, those for tuning included, reached its tolerance."""
        return all(rule.converged for rule in self.rules)

    def recommends_plus(self, trials: Trials) -> list[NDArray]:
        """For each rule, which of its patients in ``trials`` it gives the plus arm."""
        trials = trials.with_candidates(self.screened)
        pairs = zip(self.rules, trials.pairs, strict=True)
        return [rule.decision(pair.patients(trials).x) >= 0 for rule, pair in pairs]

    def freeze(self, plan: Plan) -> Plan:
        """The plan with every tuning parameter fixed at the value chosen here."""

        def by_link(parameter: str) -> dict:
            return {
                (index, donor): (value,)
                for index, rule in enumerate(self.rules)
                for donor, value in getattr(rule, parameter).items()
            }

        lam = {index: (rule.lam,) for index, rule in enumerate(self.rules)}
        return replace(plan, lam=lam, kappa=by_link("kappa"), kappa_cross=by_link("kappa_cross"))


def learn(trials: Trials, plan: Plan) -> Fit:
    """Screen, fit each rule alone, then let the rules borrow. Propensities must be filled in."""
    screened = sorted(rank_candidates(trials)[0][: plan.screen].tolist()) if plan.screen else []
    trials = trials.with_candidates(screened)
    separate = [fit_separate(trials, index, plan) for index in range(len(trials.pairs))]
    if plan.method == "SepL":
        rules = [fitted.rule for fitted in separate]
    else:
        rules = [fuse(trials, separate, index, plan) for index in range(len(separate))]
    return Fit(tuple(rules), tuple(screened))
