"""A formula's Python expressions: the columns they read, and their values."""

import ast
import builtins
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import joblib
import numpy as np
import pandas as pd
import patsy

from itrmodels.formulas import allowlist
from itrmodels.formulas.columns import Column, column_hint

BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | {"np": np}
_FROM_R = {"log": "np.log", "exp": "np.exp", "sqrt": "np.sqrt", "factor": "C", "ns": "cr"}


def column_node(name: str) -> ast.Call:
    """The syntax tree of ``Q(name)``."""
    return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(name)], [])


def _local_names(tree: ast.AST) -> set[str]:
    """Names that lambdas and comprehensions bind."""
    nodes = list(ast.walk(tree))
    stored = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    return stored | {n.arg for n in nodes if isinstance(n, ast.arg)}


@dataclass(frozen=True)
class Expression:
    """Code in which every column is written ``Q("name")``.

    ``label`` is what the user wrote, and ``namespace`` holds the caller's objects.
    """

    label: str
    code: str
    namespace: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        """The expression that is one column."""
        return cls(name, f"Q({name!r})")

    @classmethod
    def parse(cls, code: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> "Expression":
        """Resolve each name to a column, or else to an object in the caller's ``scope``."""
        try:
            tree = ast.parse(code.strip(), mode="eval").body
        except SyntaxError:
            raise ValueError(
                f"The formula's term {code!r} cannot be read. List each covariate by name, and "
                'write a name with spaces or symbols as Q("odd name").'
            ) from None
        # Python normalizes the names in code, so a column's name has to be matched that way.
        columns = {unicodedata.normalize("NFKC", c): c for c in frame.columns if isinstance(c, str)}
        local, namespace = _local_names(tree), {}
        called = {id(n.func) for n in ast.walk(tree) if isinstance(n, ast.Call)}

        class Resolver(ast.NodeTransformer):
            def visit_Name(self, node: ast.Name) -> ast.AST:
                name, is_called = node.id, id(node) in called
                if name in local or (name == "Q" and is_called):
                    return node
                if name in columns and not is_called:
                    return column_node(columns[name])
                if node is not tree:
                    if name in scope and (callable(scope[name]) or not is_called):
                        if scope[name] is not BUILTINS.get(name):
                            namespace[name] = scope[name]
                        return node
                    if name in BUILTINS or hasattr(builtins, name):
                        return node
                if is_called:
                    hint = (
                        f"Write {_FROM_R[name]}()." if name in _FROM_R else "Define or import it."
                    )
                    raise ValueError(f"The formula calls {name}(), which is not defined. {hint}")
                raise ValueError(f"The data have no column {name!r}. {column_hint(name, frame)}")

        return cls(code, ast.unparse(Resolver().visit(tree)), namespace)

    @cached_property
    def tree(self) -> ast.expr:
        """The parsed code."""
        return ast.parse(self.code, mode="eval").body

    @cached_property
    def columns(self) -> list[str]:
        """The data columns that the code reads."""
        names = map(allowlist.column_name, ast.walk(self.tree))
        return list(dict.fromkeys(name for name in names if name is not None))

    @cached_property
    def portable(self) -> bool:
        """Whether the code can be run without the caller's objects and without ``eval``."""
        return not self.namespace and allowlist.is_allowed(self.tree)

    def evaluate(self, columns: Mapping[str, Column]) -> Any:
        """The value on complete rows."""
        try:
            with np.errstate(all="ignore"):
                if self.portable:
                    return allowlist.interpret(
                        self.tree, {c: columns[c].values for c in self.columns}
                    )
                # Only the caller's own formula comes here: a rule file must be portable.
                scope = {**BUILTINS, **allowlist.SPLINES, **self.namespace}
                scope["Q"] = lambda name: _series(columns[name])
                return eval(self.code, scope)
        except Exception as error:
            raise self.failure(error) from None

    def failure(self, error: Exception) -> ValueError:
        """``error``, said of this term."""
        hint = " For a power, write ** and not ^." if "^" in self.label else ""
        cause = str(getattr(error, "message", error)).rstrip(".")
        return ValueError(f"The term {self.label!r} cannot be computed: {cause}.{hint}")

    def __reduce__(self) -> tuple:
        # Lambdas, and functions from a script or notebook, have to travel by value.
        namespace = joblib.wrap_non_picklable_objects(dict(self.namespace), keep_wrapper=False)
        return Expression, (self.label, self.code, namespace if self.namespace else {})


def _series(column: Column) -> pd.Series:
    if column.categories is not None:
        return pd.Series(pd.Categorical(column.values, column.categories))
    return pd.Series(column.values, copy=True)
