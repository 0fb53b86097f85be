"""Reading a formula into terms."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import patsy

from itrmodels.formulas.expressions import Expression


@dataclass(frozen=True)
class Terms:
    """A right-hand side: each term is a product of ``factors``, given by position."""

    factors: tuple[Expression, ...] = ()
    products: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def of_columns(cls, names: Iterable[str]) -> "Terms":
        """One term for each column."""
        factors = tuple(map(Expression.of_column, names))
        return cls(factors, tuple((k,) for k in range(len(factors))))

    @property
    def columns(self) -> list[str]:
        """The data columns that the terms read."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.columns))


def caller_scope(eval_env: int | patsy.EvalEnvironment) -> Mapping[str, Any]:
    """The names seen by whoever called a model, past its keyword check."""
    return patsy.EvalEnvironment.capture(eval_env, reference=3).namespace


def _describe(formula: str) -> patsy.ModelDesc:
    if not isinstance(formula, str):
        raise TypeError(f"A formula must be text, such as 'y ~ age + sex', not {formula!r}.")
    try:
        return patsy.ModelDesc.from_formula(formula)
    except RecursionError:
        raise ValueError("The formula has too many terms to read. Pass arrays instead.") from None
    except Exception as error:
        raise ValueError(
            f"The formula {formula!r} cannot be read: {getattr(error, 'message', error)}. "
            'Write a name with spaces or symbols as Q("odd name").'
        ) from None


def _terms(description: patsy.ModelDesc, frame: pd.DataFrame, scope: Mapping[str, Any]) -> Terms:
    if patsy.INTERCEPT not in description.rhs_termlist:
        raise ValueError(
            "The formula removes the intercept, which these models always have and never "
            "penalize. Take out the '0 +' or '- 1'."
        )
    terms = [[f.code for f in term.factors] for term in description.rhs_termlist if term.factors]
    codes = list(dict.fromkeys(code for term in terms for code in term))
    return Terms(
        tuple(Expression.parse(code, frame, scope) for code in codes),
        tuple(tuple(map(codes.index, term)) for term in terms),
    )


def parse_formula(
    formula: str, frame: pd.DataFrame, scope: Mapping[str, Any]
) -> tuple[Expression, Terms]:
    """The outcome and the terms of ``"outcome ~ terms"``."""
    description = _describe(formula)
    left = [factor for term in description.lhs_termlist for factor in term.factors]
    if len(left) != 1:
        raise ValueError(
            f"The formula {formula!r} needs exactly one outcome on the left of '~'. "
            "For a difference, write I(post - pre)."
        )
    return Expression.parse(left[0].code, frame, scope), _terms(description, frame, scope)


def parse_one_sided(
    formula: str, role: str, frame: pd.DataFrame, scope: Mapping[str, Any]
) -> Terms:
    """The terms of ``"~ terms"``."""
    description = _describe(formula)
    if description.lhs_termlist:
        raise ValueError(f"The {role} formula takes nothing on the left: write '~ age + sex'.")
    return _terms(description, frame, scope)
