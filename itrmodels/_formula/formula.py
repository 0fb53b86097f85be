"""Reading a formula into terms."""

import ast
import builtins
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import patsy
from patsy.parse_formula import parse_formula as parse_tree

from itrmodels._formula.expressions import BUILTINS, Expression
from itrmodels._formula.r import spelling
from itrmodels._formula.r.changes import warn_of_changes
from itrmodels._formula.r.resolver import Names
from itrmodels._formula.size import TooLargeError, count_terms, refuse_terms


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
    def is_sum(self) -> bool:
        """Whether each factor is a term of its own, in order."""
        return self.products == tuple((k,) for k in range(len(self.factors)))

    @property
    def columns(self) -> list[str]:
        """The data columns that the terms read."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.columns))


@dataclass(frozen=True)
class Response:
    """A left-hand side. With an ``event``, the ``outcome`` is a time that may be censored.

    ``competing`` marks another event that ended follow-up and rules this one out.
    """

    outcome: Expression
    event: Expression | None = None
    competing: Expression | None = None

    @property
    def columns(self) -> list[str]:
        """The data columns that it reads."""
        parts = filter(None, [self.outcome, self.event, self.competing])
        return [name for part in parts for name in part.columns]


def caller_scope(eval_env: int | patsy.EvalEnvironment) -> Mapping[str, Any]:
    """The names seen by whoever called a model, past its keyword check."""
    return patsy.EvalEnvironment.capture(eval_env, reference=3).namespace


@dataclass(frozen=True)
class FormulaReader:
    """Reads formulas against one frame. A dot leaves out the ``reserved`` columns."""

    frame: pd.DataFrame
    scope: Mapping[str, Any]
    reserved: tuple[Hashable, ...] = ()

    def two_sided(self, formula: str) -> tuple[Response, Terms]:
        """The response and the terms of ``"outcome ~ terms"``."""
        if not isinstance(formula, str):
            raise TypeError(f"A formula must be text, such as 'y ~ age + sex', not {formula!r}.")
        left, right = spelling.sides(formula)
        if not left:
            raise ValueError(f"The formula {formula!r} needs one outcome on the left of '~'.")
        response = self.response(left)
        return response, self.without(response.columns)._terms(right, formula)

    def one_sided(self, formula: str, role: str) -> Terms:
        """The terms of ``"~ terms"``."""
        left, right = spelling.sides(formula)
        if left:
            raise ValueError(f"The {role} formula takes nothing on the left: write '~ age + sex'.")
        return self._terms(right, formula)

    def without(self, columns: Iterable[Hashable]) -> "FormulaReader":
        """A reader whose dot leaves out these columns too."""
        return replace(self, reserved=(*self.reserved, *columns))

    def response(self, text: str) -> Response:
        """Read a left-hand side, which is arithmetic as in R, or ``Surv(time, event)``."""
        if text.isidentifier() and text in self.frame.columns:
            return Response(Expression.of_column(text))
        rewriter = self._rewriter()
        factors = _describe(rewriter(f"I({text})"), text).rhs_termlist[-1].factors
        code = factors[0].code[len("I(") : -1]
        whole = self._expression(code, rewriter, {"Surv"})
        match whole.tree:
            case ast.Call(ast.Name("Surv"), args, keywords):
                arguments = dict(zip(("time", "event", "more"), args, strict=False))
                arguments |= {str(keyword.arg): keyword.value for keyword in keywords}
                if getattr(arguments.get("type"), "value", None) == "right":
                    del arguments["type"]
                if set(arguments) - {"competing"} != {"time", "event"}:
                    raise ValueError(
                        f"{whole.label} must be Surv(time, event): the time from randomization, "
                        "and whether the event was seen. For R's type='mstate', write Surv(time, "
                        "status == 1, competing=status == 2). Entry times and intervals are not "
                        "supported."
                    )
                return Response(
                    *(
                        whole.part(arguments[k])
                        for k in ("time", "event", "competing")
                        if k in arguments
                    )
                )
        return Response(whole)

    def _expression(
        self, code: str, rewriter: spelling.Rewriter, kept: Collection[str] = ()
    ) -> Expression:
        """Resolve one factor's code, and warn if an earlier release read it otherwise."""
        names = Names(self.frame, self.scope)
        expression = names.expression(code, rewriter.label(code), kept)
        if not expression.is_column:
            warn_of_changes(names, code, expression, rewriter.label)
        return expression

    def _rewriter(self) -> spelling.Rewriter:
        """Return the translator from R's spelling to patsy's, which knows the caller's names."""
        known = self.scope, BUILTINS, vars(builtins)
        return spelling.Rewriter(
            self.frame, lambda name: any(name in names for names in known), self.reserved
        )

    def _terms(self, text: str, formula: str) -> Terms:
        """Expand a right-hand side into its factors and their products."""
        names = [name.strip() for name in text.split("+")]
        if all(name.isidentifier() and name in self.frame.columns for name in names):
            refuse_terms(len(set(names)))
            return Terms.of_columns(dict.fromkeys(names))
        rewriter = self._rewriter()
        text = rewriter(text)
        description = _describe(text, formula)
        if patsy.INTERCEPT not in description.rhs_termlist:
            raise ValueError(
                "The formula removes the intercept, which these models always have and never "
                "penalize. Take out the '0 +' or '- 1'."
            )
        if "**" in text:
            _refuse_bare_powers(text, rewriter)
        terms = [[f.code for f in t.factors] for t in description.rhs_termlist if t.factors]
        codes = list(dict.fromkeys(code for term in terms for code in term))
        factors = tuple(self._expression(code, rewriter) for code in codes)
        for factor in factors:
            self._refuse_random_effect(factor)
        return Terms(factors, tuple(tuple(map(codes.index, term)) for term in terms))

    def _refuse_random_effect(self, factor: Expression) -> None:
        """Outside ``I()``, a bar before a column that is no condition is lme4's."""
        match factor.tree:
            case ast.BinOp(left, ast.BitOr(), right):
                column = Names(self.frame, self.scope).column(right)
                if column and (isinstance(left, ast.Constant) or len(column.levels()) > 2):
                    raise ValueError(
                        f"Random effects such as ({factor.label}) are not supported. Take it out, "
                        f"and pass groups={column.name!r}, so that errors are by group."
                    )


def _describe(text: str, formula: str) -> patsy.ModelDesc:
    """Parse a right-hand side with patsy, after checking that it has not too many terms."""
    try:
        tree = parse_tree(f"~ {text}")
        refuse_terms(count_terms(tree))
        return patsy.ModelDesc.from_formula(tree)
    except RecursionError:
        raise ValueError("The formula has too many terms to read. Write 'y ~ .' instead.") from None
    except TooLargeError:
        raise
    except Exception as error:
        raise ValueError(
            f"The formula {formula!r} cannot be read: {getattr(error, 'message', error)}. "
            'Write a name with spaces or symbols as Q("odd name").'
        ) from None


def _refuse_bare_powers(text: str, rewriter: spelling.Rewriter) -> None:
    """In a formula a power crosses terms, so that of a single term is the term itself."""
    nodes = [parse_tree(f"~ {text}")]
    while nodes:
        node = nodes.pop()
        nodes += node.args
        if node.type == "**":
            base, power = (arg.origin.relevant_code() for arg in node.args)
            if sum(bool(term.factors) for term in _describe(base, text).rhs_termlist) == 1:
                base = rewriter.label(base)
                raise ValueError(
                    f"In a formula, {base}^{power} and {base}**{power} mean {base} alone. For the "
                    f"power, write I({base}^{power}) or I({base}**{power})."
                )
