"""Each patient's expected outcomes and treatment effect, and who gets which arm."""

import html
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import is_list_like
from scipy.special import ndtri

from itrmodels._arrays.study import Pair
from itrmodels._cate.effect import Effect
from itrmodels._cate.model import EffectModel, pooled_files
from itrmodels._data.arms import comparison_name
from itrmodels._diagnostics.extrapolation import check_reach
from itrmodels._estimands.indirect import Network
from itrmodels._estimands.recommendation import Choices, certainty, recommend
from itrmodels._formula.columns import Column
from itrmodels._formula.design import spread
from itrmodels._formula.labels import find_column, find_label
from itrmodels._io.upgrades import lacks_study_levels
from itrmodels._scores.few_events import outcome_range
from itrmodels._scores.parallel import single_threaded
from itrmodels._solver.kernels import Decision
from itrmodels._validation.analysis import Analysis, ordered_index
from itrmodels.exceptions import DesignWarning, OverlapWarning, listing, suggestion, warn

_NARROW = 5  # columns, of which none is hidden to fit a terminal


class _AnyFrame(type):
    """Every frame counts as an instance, or ``pd.testing.assert_frame_equal`` would fail a plain
    frame against a captioned one, in programs that were written before there were captions."""

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, pd.DataFrame)


class CaptionedFrame(pd.DataFrame, metaclass=_AnyFrame):
    """Prints its ``caption`` above itself, as do its ``head``, ``tail`` and ``round``.

    Anything else that is made from it is a plain frame, of which the caption may not be true.
    """

    _metadata = ["caption"]  # noqa: RUF012  pandas pickles these attributes
    caption = ""

    @classmethod
    def of(cls, frame: pd.DataFrame, caption: str) -> "CaptionedFrame":
        """The frame under this caption."""
        captioned = cls(frame)
        captioned.caption = caption
        return captioned

    def head(self, n: int = 5) -> "CaptionedFrame":
        return self.of(super().head(n), self.caption)

    def tail(self, n: int = 5) -> "CaptionedFrame":
        return self.of(super().tail(n), self.caption)

    def round(self, *arguments: Any, **options: Any) -> "CaptionedFrame":
        return self.of(super().round(*arguments, **options), self.caption)

    def to_string(self, *arguments: Any, **options: Any) -> str | None:
        text = super().to_string(*arguments, **options)
        return text and f"{self.caption}\n{text}"

    def __repr__(self) -> str:
        if self.shape[1] > _NARROW:
            return super().__repr__()
        with pd.option_context("display.max_columns", None, "display.expand_frame_repr", False):
            return super().__repr__()

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and f"<p>{html.escape(self.caption)}</p>\n{table}"


ANY_STUDY = -1


def expected(
    analysis: Analysis, network: Network, models: Sequence[Effect], x: NDArray, study: NDArray
) -> tuple[NDArray, NDArray]:
    """As (patient, arm), net of costs, at the level of each patient's ``study``.

    The rules' ``models`` give that level, and the ``network`` the differences between arms.
    For ``ANY_STUDY`` the level is the mean over the studies' patients. An arm that is not connected
    with the study's gets NaN. Also how far each patient's were moved to stay within range.
    """
    trials, settings = analysis.trials, analysis.settings
    charge = settings.signed_costs(range(trials.n_arms), x)
    levels = settings.direction * network.levels(x)[:, : trials.n_arms] + charge
    anchors = np.array([trials.rules_of(k)[0] for k in range(len(trials.studies))])
    total, weight = np.zeros((2, *levels.shape))
    for rule in np.unique(anchors):
        arms, effect = list(trials.pairs[rule].arms), models[rule]
        is_connected = network.component[: trials.n_arms] == network.component[arms[0]]
        relative = levels - levels[:, arms].mean(axis=1, keepdims=True)
        for own in np.flatnonzero(anchors == rule).tolist():
            rows = (study == ANY_STUDY) | (study == own)
            share = len(trials.studies[own]) * is_connected
            middle = effect.model.means(effect.filled(x[rows]), own).mean(axis=1, keepdims=True)
            total[rows] += share * (relative[rows] + middle)
            weight[rows] += share
    found, moved = total / np.where(weight > 0, weight, np.nan), np.zeros(len(x))
    if bounds := outcome_range(trials.studies[0], settings):
        bottom, top = bounds
        # A patient's outcomes move together, as far as they can, so that their differences stay.
        low, high = np.fmin.reduce(found, axis=1), np.fmax.reduce(found, axis=1)
        moved = np.maximum(bottom - low, 0) - np.maximum(high - top, 0)
        found, moved = np.clip(found + moved[:, None], bottom, top), moved / (top - bottom)
    return found - charge, moved


_NOTABLE_MOVE = 0.01  # of an outcome's range, on average over a study's patients


class Effects:
    """The questions that one analysis's effect model answers."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis

    @cached_property
    def models(self) -> list[Effect]:
        """Each rule's."""
        return [rule.effect for rule in self.analysis.fit_with_effects.rules if rule.effect]

    def network(self, study: int | None = None) -> Network:
        """The rules' effects as one network. Any ``study`` decides between its own arms."""
        files = self._in_files
        return Network(self.analysis.trials, [*self.models, *files.values()], study, tuple(files))

    @cached_property
    def _in_files(self) -> dict[int, Effect]:
        """The effects in the studies of rule files, but for those that are pooled into a rule."""
        analysis, trials = self.analysis, self.analysis.trials
        rules, settings = analysis.fit.rules, analysis.settings
        pooled = (
            pooled_files(trials, analysis.chosen(None), trials.evidence_files)
            if settings.pool
            else {}
        )
        if not trials.evidence_files:
            return {}
        model, effects = EffectModel(analysis.complete, settings), {}
        for number, file in trials.evidence_files.items():
            if number in pooled and number in rules[pooled[number]].joined:
                continue
            linked = [
                k for k, own in enumerate(trials.pairs) if set(own.arms) & set(file.pair.arms)
            ]
            joined = [k for k in linked if number in rules[k].joined]
            index = (joined or linked)[0]
            with single_threaded():
                in_file = model.in_file(number, index, bool(joined))
            effects[number] = Effect(
                model=in_file,
                direction=settings.direction,
                adjustment=Decision(0.0, np.zeros(len(analysis.design.names))),
                imputer=self.models[index].imputer,
                adjustment_variance=file.summary.between_study_variance,
                price=settings.cost_difference(file.pair),
            )
        return effects

    def _terms(self, data: Any, rules: Sequence[int], arms: Iterable[int]) -> tuple:
        """As ``Analysis.terms_of``, and warns if the patients are unlike those given an arm."""
        analysis, design = self.analysis, self.analysis.design_for(rules)
        found = analysis.terms_of(data, design)
        check_reach(
            analysis.dataset, analysis.frame_of(data, design), design.columns, sorted(set(arms))
        )
        return found

    def _limits(
        self, found: Iterable[NDArray], pair: Pair, x: NDArray, usable: NDArray, alpha: float
    ) -> dict[str, NDArray]:
        """The columns, from the estimates and standard errors of the ``usable`` patients."""
        settings, (estimate, se) = self.analysis.settings, (spread(own, usable) for own in found)
        lower, upper = (estimate + ndtri(level) * se for level in (alpha / 2, 1 - alpha / 2))
        if bounds := outcome_range(self.analysis.trials.studies[0], settings):
            top = bounds[1] - bounds[0]
            reach = np.array([[-top], [top]]) - spread(settings.cost_difference(pair)(x), usable)
            estimate, lower, upper = np.clip([estimate, lower, upper], *reach)
        return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}

    def of_rule(self, rule: int, x: NDArray, usable: NDArray, alpha: float) -> dict[str, NDArray]:
        """The columns of ``table``, from the ``usable`` patients' terms."""
        model = self.models[rule]
        return self._limits(
            (model(x), model.se(x)), self.analysis.trials.pairs[rule], x, usable, alpha
        )

    def table(self, data: Any, study: Any, alpha: float) -> pd.DataFrame:
        """``estimate``, ``se``, ``lower`` and ``upper``, under a level for the rule if several."""
        analysis, pairs = self.analysis, self.analysis.trials.pairs
        chosen = analysis.chosen(study)
        index, x, usable = self._terms(data, chosen, (arm for k in chosen for arm in pairs[k].arms))
        columns: dict[tuple, NDArray] = {}
        for k in chosen:
            found = self.of_rule(k, x, usable, alpha)
            columns |= {(analysis.names[k], name): values for name, values in found.items()}
        names = ordered_index(list(columns), ["study", "quantity"])
        table = pd.DataFrame(np.transpose(list(columns.values())), index, names)
        if len(chosen) == 1:
            table = table.droplevel(0, axis=1).rename_axis(columns=None)
        return CaptionedFrame.of(table, self._caption({k: pairs[k] for k in chosen}))

    def _caption(self, pairs: Mapping[int, Pair]) -> str:
        """Whose advantage the estimates of these rules are."""
        analysis, arms = self.analysis, self.analysis.preprocessing.arms
        pluses, minuses = ({pair.arms[k] for pair in pairs.values()} for k in (1, 0))
        if len(pluses) == 1:
            other = arms[minuses.pop()] if len(minuses) == 1 else "each rule's other arm"
            text = f"{arms[pluses.pop()]} over {other}"
        else:
            each = (
                f"{arms[p.plus]} over {arms[p.minus]} ({analysis.names[k]})"
                for k, p in pairs.items()
            )
            text = ", ".join(each)
        return f"The advantage of {text}{', net of cost' if any(analysis.settings.cost.values()) else ''}:"

    def between_arms(self, data: Any, arms: Any, study: Any, alpha: float) -> pd.DataFrame:
        """The same columns, for the first arm's advantage over the second."""
        network = self.network(None if study is None else self.analysis.study_index(study))
        if study is not None and all(
            pair.studies != (network.study,) for pair in network.trials.pairs
        ):
            raise ValueError(
                f"Under pool=True, {study!r} has no effects of its own. Leave out study, or fit "
                "without pool. For its average effect, see average_effects()."
            )
        first, second = self._connected(arms, network)
        path = network.path(first, second)
        trials = self.analysis.trials
        rules = list(path) if max(path) < len(trials.pairs) else self.analysis.chosen(None)
        given = [arm for arm in (first, second) if arm < trials.n_arms]
        index, x, usable = self._terms(data, rules, given)
        found = network.advantage(path, x), network.se(path, x)
        self._check_loops(network, x)
        pair = replace(trials.pairs[rules[0]], plus=first, minus=second)
        table = pd.DataFrame(self._limits(found, pair, x, usable, alpha), index)
        return CaptionedFrame.of(table, self._caption({rules[0]: pair}))

    def _connected(self, arms: Any, network: Network) -> tuple[int, int]:
        known = self.analysis.preprocessing.arms[: len(network.component)]
        if (
            isinstance(arms, str)
            or not is_list_like(arms)
            or isinstance(arms, set)
            or len(arms) != 2
        ):
            raise TypeError(f"arms must be two arms in order, such as {known[:2]!r}, not {arms!r}.")
        for arm in arms:
            if find_label(arm, known) not in known:
                raise ValueError(f"arms names {arm!r}, which is no arm. {suggestion(arm, known)}")
        first, second = (known.index(find_label(arm, known)) for arm in arms)
        if first == second:
            raise ValueError(f"arms names {known[first]!r} twice. Name two different arms.")
        if network.component[first] != network.component[second]:
            linked = [
                a
                for a, own in zip(known, network.component, strict=True)
                if own == network.component[first]
            ]
            raise ValueError(
                f"No chain of studies connects {known[first]!r} with {known[second]!r}, so they "
                f"cannot be compared. Choose among {listing(linked, 12)}, add a study that bridges "
                "them, or give a shared arm one label."
            )
        return first, second

    def expected(self, data: Any, study: Any) -> pd.DataFrame:
        """Patients by arm."""
        analysis, arms = (
            self.analysis,
            self.analysis.preprocessing.arms[: self.analysis.trials.n_arms],
        )
        number = None if study is None else analysis.study_index(study)
        index, x, usable = self._terms(data, analysis.chosen(None), range(len(arms)))
        own = np.full(len(index), ANY_STUDY if number is None else number)
        frame, column = analysis.frame_of(data, analysis.design), analysis.preprocessing.roles.study
        if number is None and column is not None and find_column(frame, column) is not None:
            own = Column.read(frame, column).codes(analysis.preprocessing.studies)
        table = np.full((len(index), len(arms)), np.nan)
        network = self.network(number)
        if (own == ANY_STUDY).any() and np.ptp(network.component[: len(arms)]):
            raise ValueError(
                f"No chain of studies connects {arms[0]!r} with "
                f"{arms[np.argmax(network.component != network.component[0])]!r}, so their "
                "outcomes cannot be set side by side. Name the study that is meant, in study=."
            )
        models = analysis.current_effects if lacks_study_levels(analysis.settings) else self.models
        with single_threaded():
            table[usable], moved = expected(analysis, network, models, x, own[usable])
        self._check_moves(moved, own[usable])
        self._check_loops(network, x)
        return pd.DataFrame(table, index, pd.Index(arms, name="arm", tupleize_cols=False))

    def _check_moves(self, moved: NDArray, study: NDArray) -> None:
        """Warn of the studies whose level cannot hold effects of this size."""
        names = dict(enumerate(self.analysis.preprocessing.studies))
        far = [k for k in np.unique(study) if abs(moved[study == k].mean()) > _NOTABLE_MOVE]
        if far:
            where = listing(names.get(k, "any study") for k in far)
            warn(
                f"At the level of {where}, the effects are larger than the outcome's range allows, "
                "so the expected outcomes were moved to keep their differences, and are not that "
                "level's."
                + " For its own effects, fit without pool."
                * self.analysis.settings.pool,
                OverlapWarning,
            )

    def _check_loops(self, network: Network, x: NDArray) -> None:
        """Warn where no levels of the arms can give all the rules' effects."""
        arms = self.analysis.preprocessing.arms
        if found := [comparison_name(arms[a], arms[b]) for a, b in network.conflicts(x)]:
            warn(
                f"Direct and indirect evidence disagree on {listing(found)}. These estimates blend "
                "the two, while recommend() follows the direct evidence, which effect(study=...) "
                "gives. See average_effects().consistency.",
                DesignWarning,
            )

    def recommend(self, data: Any, indirect: bool, details: bool = False) -> pd.DataFrame:
        """``best``, ``candidates`` and ``status`` for each patient, and how sure ``best`` is."""
        analysis, trials = self.analysis, self.analysis.trials
        index, x, usable = self._terms(data, analysis.chosen(None), range(trials.n_arms))
        plus = np.array([rule.decision(x) >= 0 for rule in analysis.fit.rules])
        ruled = analysis.fit.widest_choices
        plus[[k for choice in ruled for k in choice.numbers]] = False
        for choice in ruled:  # they may share a rule
            plus[list(choice.numbers)] |= list(choice.as_rules(x).values())
        choices = Choices(trials, plus, cache(self.network), x)
        rows, which = recommend(choices, analysis.preprocessing.arms[: trials.n_arms], indirect)
        position = np.full(len(index), len(rows))
        position[usable] = which
        rows.append((None, (), "missing covariates"))
        table = pd.DataFrame(rows, columns=["best", "candidates", "status"], dtype=object)
        table = table.iloc[position].set_axis(index)
        if not details:
            return table
        margin, probability = np.full((2, len(x)), np.nan)
        for code, arm in enumerate(analysis.preprocessing.arms[: trials.n_arms]):
            if (given := np.array([row[0] == arm for row in rows])[which]).any():
                margin[given], probability[given] = certainty(choices.network(), x[given], code)
        return table.assign(margin=spread(margin, usable), probability=spread(probability, usable))
