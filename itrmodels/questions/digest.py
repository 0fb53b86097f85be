"""The evidence that a rule's own study can share."""

from dataclasses import replace

import numpy as np

from itrmodels._cate.files.privacy import FEWEST, is_dominated, unusual
from itrmodels._cate.files.writing import summarize
from itrmodels._cate.model import EffectModel
from itrmodels.checks.files import MARKED_COLUMNS, endpoint, marks
from itrmodels.questions.averages import Averages, Direct, pool
from itrmodels.scoring.crossfit import cross_fit
from itrmodels.scoring.estimates import limits
from itrmodels.scoring.meta import MOST_FREEDOM, t_quantile
from itrmodels.trials.digest import MAX_LINES, Digest, Mean
from itrmodels.trials.folds import draw_seed
from itrmodels.trials.study import Pair, Trials
from itrmodels.trials.threads import single_threaded
from itrmodels.validation.analysis import Analysis
from itrmodels.version import __version__


def digest(analysis: Analysis, index: int) -> Digest:
    """That of one rule's patients, whatever the fit borrowed and whichever its target."""
    studies = tuple(replace(s, shift=np.ones(len(s))) for s in analysis.trials.studies)
    trials, plan = replace(analysis.trials, studies=studies), replace(analysis.plan, target=None)
    analysis = replace(analysis, trials=trials, plan=plan)
    pair, names = trials.pairs[index], analysis.design.names
    if len(names) > MAX_LINES:
        raise ValueError(f"Evidence holds at most {MAX_LINES} terms, not {len(names)}. Use fewer.")
    _refuse_few(analysis, index)

    def refuse(column: int) -> ValueError:
        return _exposes(f"the term {names[column]!r}, alone or with others, sets them apart")

    with single_threaded():
        complete, raw = analysis.complete, analysis.trials.of(pair.studies)
        pseudo_outcomes = tuple(replace(study, observed_y=None) for study in complete.studies)
        (rows,), _ = EffectModel(replace(complete, studies=pseudo_outcomes), plan).rows(
            {index: pair}
        )
        observed = np.isin(rows.patients.row, raw.row[~np.isnan(raw.y)])
        regression = summarize(rows, pair.plus, observed, plan.flags, refuse)
        evidence = _own_averages(analysis, index).groups[None]
    average = _mean(list(evidence.effects[pair.arms].values()))
    minus, plus = (_mean(list(evidence.means[arm].values())) for arm in pair.arms)
    return Digest(
        *regression,
        replace(average, estimate=-average.estimate),
        (minus, plus),
        endpoint(analysis.trials.of(pair.studies), plan),
        marks(analysis.dataset, pair.studies, MARKED_COLUMNS),
    )


def _exposes(cause: str, remedy: str = "Merge its rare values, or leave it out") -> ValueError:
    return ValueError(
        f"The evidence would expose fewer than {FEWEST} patients: {cause}. {remedy}, or save the "
        "rule without evidence."
    )


def _refuse_few(analysis: Analysis, index: int) -> None:
    """Refuse an arm, an outcome or a term that rests on too few."""
    pair, recipe, plan = analysis.trials.pairs[index], analysis.recipe, analysis.plan
    raw, patients = pair.patients(analysis.trials), analysis.sample(index).patients
    units = "patients" if raw.group is None else "groups"
    outcome = f"the outcome {recipe.request.outcome.label!r}"
    columns = np.setdiff1d(np.flatnonzero(patients.varies_within), [*plan.flags, *plan.cost_only])
    for arm in pair.arms:
        members = (raw.arm == arm) & ~np.isnan(raw.y)
        own, seen = patients.take(members), raw.take(members)
        where = f"{units} in arm {recipe.arms[arm]!r}"
        if (count := raw.count_units(members)) < FEWEST:
            raise _exposes(f"there are only {count} {where}", "Wait for more")
        count = unusual(seen, seen.y)
        if seen.event is not None:
            count = seen.count_units(seen.event & (seen.y <= plan.horizon))
        if 0 < count < FEWEST:
            raise _exposes(f"{outcome} sets only {count} {where} apart", "Wait for more")
        if count and is_dominated(own.y, own.weight / own.probability):
            cause = f"in arm {recipe.arms[arm]!r}, a few values or weights of {outcome} dominate"
            raise _exposes(cause, "Check or transform them")
        for column in columns:
            if (count := unusual(own, own.measured[:, column])) < FEWEST:
                term = analysis.design.names[column]
                raise _exposes(f"the term {term!r} sets only {count} {where} apart")


def _own_averages(analysis: Analysis, index: int) -> Averages:
    """Those of SepL on the rule's studies alone."""
    trials, recipe = analysis.trials.with_candidates(analysis.fit.screened), analysis.recipe
    studies = trials.pairs[index].studies
    pairs = tuple(
        Pair(0, trials.pairs[k].plus, trials.pairs[k].minus, tuple(range(1, len(studies))))
        for k in trials.siblings(index)
    )
    trials = Trials(tuple(trials.studies[k] for k in studies), pairs)
    plan = replace(analysis.plan.renumbered({}), method="SepL", kernel="linear", screen=0)
    plan = replace(plan, budget={}, fair=False, auxiliary=False, version=__version__)
    recipe = replace(recipe, studies=tuple(recipe.studies[k] for k in studies), pairs=pairs)
    alone = replace(
        analysis, dataset=replace(analysis.dataset, recipe=recipe), trials=trials, plan=plan
    )
    return Averages(alone, cross_fit(trials, plan, draw_seed(0), 1).held, None)


def _mean(studies: list[Direct]) -> Mean:
    """With few events, the variance is that which gives as wide an interval as the exact one."""
    found = pool(studies).precise if len(studies) > 1 else studies[0].precise
    freedom, variance = float(min(found.freedom[0], MOST_FREEDOM)), found.variance[0]
    if len(studies) == 1 and studies[0].events.few.any():
        lower, upper = limits(found, 0.05, studies[0].events).loc[0, ["lower", "upper"]]
        variance = max(variance, ((upper - lower) / 2 / t_quantile(freedom, 0.975)) ** 2)
    size, units = sum(own.size for own in studies), sum(own.units for own in studies)
    return Mean(float(found.estimate[0]), float(variance), freedom, float(size), units)
