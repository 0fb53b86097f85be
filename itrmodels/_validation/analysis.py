"""A finished fit under the user's labels: what every question and report starts from."""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels._arrays.sample import TwoArmSample
from itrmodels._arrays.settings import Settings
from itrmodels._arrays.study import Trials
from itrmodels._cate.effect import Effect
from itrmodels._cate.model import EffectModel
from itrmodels._data.dataset import Dataset
from itrmodels._data.extras import patient_frame
from itrmodels._data.preprocessing import Preprocessing
from itrmodels._formula.design import Design, Folding
from itrmodels._formula.labels import find_label
from itrmodels._formula.units import with_short_cuts
from itrmodels._nuisance.imputation import impute_trials
from itrmodels._policy import tuning as joining
from itrmodels._policy.multi_arm import Choice
from itrmodels._policy.pipeline import Fit, modelled_rules
from itrmodels._policy.sepl import LearnedRule
from itrmodels._scores.parallel import single_threaded
from itrmodels._solver.kernels import Decision
from itrmodels.exceptions import listing, suggestion


def ordered_index(keys: Sequence[tuple], names: Sequence[str]) -> pd.Index:
    """An index whose levels follow the keys' order, so that partial lookups find it sorted."""
    levels, codes = [], []
    for k in range(len(names)):
        labels: list[Any] = []
        for _, siblings in groupby(keys, operator.itemgetter(slice(k))):
            place = len(labels)  # a new label goes before the sibling that follows it
            for label in reversed([key[k] for key in siblings]):
                if label not in labels:
                    labels.insert(place, label)
                place = labels.index(label)
        levels.append(labels)
        codes.append([labels.index(key[k]) for key in keys])
    index = pd.MultiIndex(levels, codes, names=names)
    return index if len(names) > 1 else index.get_level_values(0)


def _crosses(rule: LearnedRule) -> dict[int, float]:
    """Each donor's ``kappa_cross`` as the tables give it."""
    return {d: joining.shown(value, d in rule.joined) for d, value in rule.kappa_cross.items()}


@dataclass(frozen=True)
class Analysis:
    """The data, the plan and the fit. ``trials`` has its propensities and target weights."""

    dataset: Dataset
    trials: Trials
    settings: Settings
    fit: Fit
    notes: tuple[str, ...]

    @property
    def preprocessing(self) -> Preprocessing:
        """Designs and labels."""
        return self.dataset.preprocessing

    @property
    def names(self) -> pd.Index:
        """The rules' names."""
        return pd.Index(self.preprocessing.rule_names, name="study", tupleize_cols=False)

    def index_of(self, study: Any) -> int:
        """The position of the rule with this name."""
        names = self.preprocessing.rule_names
        if (study := find_label(study, names)) not in names:
            advice = suggestion(study, names)
            if self.settings.pool:
                turned = " vs ".join(str(study).split(" vs ")[::-1])
                advice = "With pool=True, a rule is named after its comparison. " + (
                    suggestion(turned, names)
                    if turned in names
                    else f"Choose from {listing(names, 12)}. For any two arms, use "
                    "effect(arms=...)."
                )
            raise ValueError(f"There is no rule named {study!r}. {advice}")
        return names.index(study)

    def study_index(self, study: Any) -> int:
        """The position of the study with this name."""
        names = self.preprocessing.studies
        if (study := find_label(study, names)) not in names:
            raise ValueError(f"There is no study named {study!r}. {suggestion(study, names)}")
        return names.index(study)

    def chosen(self, study: Any) -> list[int]:
        """The position of the named rule, or of all where ``study`` is None."""
        return list(range(len(self.fit.rules))) if study is None else [self.index_of(study)]

    def arms(self, index: int) -> tuple[Any, Any]:
        """A rule's arms for f < 0 and for f >= 0."""
        pair = self.trials.pairs[index]
        return self.preprocessing.arms[pair.minus], self.preprocessing.arms[pair.plus]

    def design_with(self, screened: Iterable[int]) -> Design:
        """The formula's design with these candidates appended."""
        return self.preprocessing.design.with_columns(
            self.preprocessing.roles.candidates[k] for k in screened
        )

    @cached_property
    def design(self) -> Design:
        """The fitted rules' design."""
        return self.design_with(self.fit.screened)

    @cached_property
    def folding(self) -> Folding:
        """Between that design's columns and those of the formula and the screen."""
        studies = self.trials.with_candidates(self.fit.screened).studies
        x = np.vstack([study.x for study in studies]) if self.design.implied else np.empty(0)
        return Folding.of(self.design, x)

    def design_for(self, rules: Iterable[int]) -> Design:
        """That design, less the columns that none of these rules' studies measured."""
        unread = set(self.design.columns)
        for study in {k for index in rules for k in self.trials.pairs[index].studies}:
            unread &= set(self._unmeasured[study])
        return replace(self.design, unread=tuple(sorted(unread)))

    @cached_property
    def _unmeasured(self) -> list[list[str]]:
        return [self.dataset.unmeasured(k) for k in range(len(self.trials.studies))]

    @cached_property
    def complete(self) -> Trials:
        """The trials as the rules saw them: with any screened terms, and repaired."""
        return impute_trials(self.trials.with_candidates(self.fit.screened), self.fit.imputations)

    @cached_property
    def current_effects(self) -> list[Effect]:
        """Each rule's, from today's default preset."""
        settings = replace(self.settings, kernel=self.fit.kernel)
        with single_threaded():
            rules = modelled_rules(
                EffectModel(self.complete, settings), settings, self.fit.imputations
            )
        return [own.rule.effect for own in rules if own.rule.effect]

    @property
    def fit_with_effects(self) -> Fit:
        """The paper's rules, and those that 0.1.0 saved, get theirs when something needs them."""
        if all(rule.effect for rule in self.fit.rules):
            return self.fit
        pairs = zip(self.fit.rules, self.current_effects, strict=True)
        return replace(self.fit, rules=tuple(replace(rule, effect=own) for rule, own in pairs))

    def __getstate__(self) -> dict:
        """With the effects, so that no later release computes them in another way."""
        return vars(self) | {"fit": self.fit_with_effects}

    def sample(self, index: int) -> TwoArmSample:
        """A rule's training patients, as it saw them."""
        return TwoArmSample.from_pair(self.complete, self.trials.pairs[index])

    def with_short_cuts(self) -> "Analysis":
        """With each tree's cuts at numbers that can be printed in full."""

        def shortened(decision: Decision, x: NDArray) -> Decision:
            tree = decision.tree and with_short_cuts(self.design, decision.tree, x)
            return replace(decision, tree=tree)

        if self.fit.kernel != "tree":
            return self
        rules = tuple(
            replace(rule, decision=shortened(rule.decision, self.complete.population(k).x))
            for k, rule in enumerate(self.fit.rules)
        )
        choices = tuple(
            replace(
                own,
                tree=own.tree
                and shortened(own.tree, own.terms(self.complete.patients_of(own.studies))),
            )
            for own in self.fit.choices
        )
        return replace(self, fit=replace(self.fit, rules=rules, choices=choices))

    @property
    def joint_trees(self) -> dict[Any, Choice]:
        """The choices that are a tree over more than two arms, by their studies' name."""
        return {
            self.preprocessing.layout_name(own.studies): own for own in self.fit.choices if own.tree
        }

    def decisions(self, index: int) -> NDArray:
        """A rule's f(x) on its training patients."""
        return self.fit.rules[index].decision(self.sample(index).patients.x)

    def frame_of(self, data: Any, design: Design) -> pd.DataFrame:
        """These patients, or else the model's own rows."""
        if data is None:
            return self.dataset.frame[self.dataset.selected]
        return patient_frame(data, design)

    def terms_of(self, data: Any, design: Design) -> tuple[pd.Index, NDArray, NDArray]:
        """The patients' index, the complete rows' terms, and the mask of those rows."""
        frame = self.frame_of(data, design)
        if data is not None:
            return frame.index, *design.transform(frame)
        try:
            return frame.index, *design.transform(frame)
        except ValueError:
            # A dropped row may hold a category, or a value, that the fit never saw.
            used = self.dataset.used[self.dataset.selected]
            return frame.index, design.transform(frame[used])[0], used

    @staticmethod
    def squeeze(table: pd.DataFrame) -> pd.Series | pd.DataFrame:
        """A table with a column for each rule, or a series if there is one."""
        return table.iloc[:, 0] if table.shape[1] == 1 else table

    def require_linear(self, what: str) -> None:
        """Refuse to give coefficients of a rule that has none."""
        if self.fit.kernel != "linear":
            rule = "a tree" if self.fit.kernel == "tree" else "an RBF rule"
            raise NoCoefficientsError(
                f"{what} needs kernel='linear': {rule} has no coefficient for each term. "
                "Use importance or plot_decision() to see what it does."
            )

    @property
    def params(self) -> pd.DataFrame:
        """Terms by rule."""
        self.require_linear("params")
        columns = [np.r_[rule.decision.intercept, rule.decision.coef] for rule in self.fit.rules]
        return pd.DataFrame(
            self.folding.coefficients(np.array(columns)).T,
            ["Intercept", *self.design.written_names],
            self.names,
        )

    @property
    def standardized_params(self) -> pd.DataFrame:
        """The change in f(x) for one SD of each term, in the population that each rule is for."""
        spreads = []
        for sample in map(self.sample, self.chosen(None)):
            x, weight = (
                sample.patients.x[:, self.design.written],
                sample.weight / sample.weight.sum(),
            )
            spreads.append(np.sqrt(weight @ (x - weight @ x) ** 2))
        return self.params[1:] * np.transpose(spreads)

    def plus_share(self, index: int) -> float:
        """That of a rule's population whom it gives its plus arm."""
        return float(np.average(self.decisions(index) >= 0, weights=self.sample(index).weight))

    @property
    def tuning(self) -> pd.DataFrame:
        """Rule by tuning parameter; each kappa is the largest over the rule's donors."""
        rows = [
            (r.lam, max(r.kappa.values(), default=0.0), max(_crosses(r).values(), default=0.0))
            for r in self.fit.rules
        ]
        return pd.DataFrame(rows, self.names, ["lam", "kappa", "kappa_cross"])

    @property
    def borrowing(self) -> pd.DataFrame:
        """One row for each rule and donor."""
        donors, arms = self.preprocessing.donor_names, self.preprocessing.arms
        rows = [
            (donors[k], donors[d], arms[link.arm], rule.kappa[d], _crosses(rule)[d])
            for k, rule in enumerate(self.fit.rules)
            for link in self.trials.donor_links(k)
            if (d := link.donor) in rule.kappa
        ]
        columns = ["study", "donor", "shared_arm", "kappa", "kappa_cross"]
        return pd.DataFrame(rows, columns=columns).set_index(["study", "donor"])

    @property
    def cv_results(self) -> pd.DataFrame:
        """One row for each value tried."""
        donors = self.preprocessing.donor_names
        rows = [
            (
                donors[k],
                c.parameter,
                None if c.donor is None else donors[c.donor],
                v,
                s,
                i == c.chosen,
            )
            for k, rule in enumerate(self.fit.rules)
            for c in rule.curves
            for i, (v, s) in enumerate(zip(c.grid, c.scores, strict=True))
        ]
        return pd.DataFrame(
            rows, columns=["study", "parameter", "donor", "value", "score", "chosen"]
        )


class NoCoefficientsError(ValueError, AttributeError):
    """A rule without coefficients was asked for them. ``hasattr`` can test for it."""
