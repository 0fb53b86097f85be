import inspect
from dataclasses import asdict

from itrmodels import ITRModel
from itrmodels._options.fitting import FitOptions


def defaults(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


def test_compare_fits_a_model_with_the_defaults_of_fit():
    assert asdict(FitOptions()) == defaults(ITRModel.fit)


def test_formulas_and_arrays_take_the_same_options():
    assert defaults(ITRModel.from_formula) == defaults(ITRModel) | {"eval_env": 0}
