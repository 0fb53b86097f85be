"""A formula's Python expressions: the columns they read, and their values."""

import ast
import builtins
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import joblib
import numpy as np
import pandas as pd
import patsy
from numpy.typing import NDArray

from itrmodels.formulas import allowlist, dialect
from itrmodels.formulas.columns import Column
from itrmodels.formulas.labels import tidy
from itrmodels.formulas.names import find_column, no_such_column
from itrmodels.formulas.splines import SPLINES

BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | {"np": np}
# Calls that are written to give a missing value a meaning.
_GAP_AWARE = {"fillna", "isna", "isnull", "notna", "notnull", "combine_first"}
_GAP_AWARE |= {"isnan", "isfinite", "nan_to_num", "fmax", "fmin"}


def _local_names(tree: ast.AST) -> set[str]:
    """Names that lambdas and comprehensions bind."""
    nodes = list(ast.walk(tree))
    stored = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    return stored | {n.arg for n in nodes if isinstance(n, ast.arg)}


def _columns_in(node: ast.AST) -> list[str]:
    if (name := allowlist.column_name(node)) is not None:
        return [name]
    names = map(allowlist.column_name, ast.walk(node))
    return list(dict.fromkeys(name for name in names if name is not None))


class _Resolver(ast.NodeTransformer):
    """Each name is a column, else the caller's, else built in, else R's, else a near column."""

    def __init__(
        self, tree: ast.AST, frame: pd.DataFrame, scope: Mapping[str, Any], kept: Collection[str]
    ) -> None:
        self.tree, self.frame, self.scope = tree, frame, scope
        self.kept = {*kept, *_local_names(tree)}
        # Python normalizes the names in code, so a column's name has to be matched that way.
        self.columns = {
            unicodedata.normalize("NFKC", c): c for c in frame.columns if isinstance(c, str)
        }
        self.namespace: dict[str, Any] = {}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        name = node.func.id
        node.args = [self.visit(arg) for arg in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if name == "Q" or name in self.kept:
            return node
        own = self.scope.get(name)
        # The math module's functions take no arrays, so they cannot have been meant.
        if callable(own) and getattr(own, "__module__", None) != "math":
            self.borrow(name)
        elif name in dialect.FUNCTIONS:
            return dialect.python_call(name, node)
        elif name not in BUILTINS and not hasattr(builtins, name):
            raise ValueError(
                f"The formula calls {name}(), which is not defined. Define or import it."
            )
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = node.id
        if name in self.kept:
            return node
        if name not in self.columns and node is not self.tree:
            if name in self.scope:
                self.borrow(name)
                return node
            if name in dialect.CONSTANTS:
                return ast.Constant(dialect.CONSTANTS[name])
            if name in BUILTINS or hasattr(builtins, name):
                return node
        if name not in self.columns and find_column(self.frame, name) is None:
            raise no_such_column(self.frame, name)
        return ast.Call(ast.Name("Q"), [ast.Constant(self.columns.get(name, name))], [])

    def borrow(self, name: str) -> None:
        if self.scope[name] is not BUILTINS.get(name):
            self.namespace[name] = self.scope[name]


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
    def parse(
        cls,
        code: str,
        label: str,
        frame: pd.DataFrame,
        scope: Mapping[str, Any],
        kept: Collection[str] = (),
    ) -> "Expression":
        """Resolve each name, other than those ``kept``, to a column or to an object."""

        def is_boolean(name: str) -> bool:
            found = find_column(frame, name)
            return found is not None and Column.read(frame, found).values.dtype == bool

        if code.isidentifier() and code in frame.columns:
            return cls(label, cls.of_column(code).code)
        try:
            tree = ast.parse(dialect.with_powers(code.strip(), is_boolean), mode="eval").body
        except SyntaxError:
            raise ValueError(
                f"The formula's term {label!r} cannot be read. List each covariate by name, and "
                'write a name with spaces or symbols as Q("odd name").'
            ) from None
        resolver = _Resolver(tree, frame, scope, kept)
        return cls(label, ast.unparse(resolver.visit(tree)), resolver.namespace)

    def part(self, node: ast.AST) -> "Expression":
        """A sub-expression, under this one's label."""
        names = {n.id for n in ast.walk(node) if isinstance(n, ast.Name)}
        used = {name: value for name, value in self.namespace.items() if name in names}
        return Expression(self.label, ast.unparse(node), used)

    @cached_property
    def tree(self) -> ast.expr:
        """The parsed code."""
        return ast.parse(self.code, mode="eval").body

    @cached_property
    def is_column(self) -> bool:
        """Whether the code is one column and no more, as most terms are."""
        return allowlist.column_name(self.tree) is not None

    @cached_property
    def columns(self) -> list[str]:
        """The data columns that the code reads."""
        return _columns_in(self.tree)

    @cached_property
    def required(self) -> list[str]:
        """The columns whose missing values the code does not deal with itself."""
        if self.is_column:
            return self.columns
        handled = {name for call in self._gap_aware_calls(self.tree) for name in _columns_in(call)}
        return [name for name in self.columns if name not in handled]

    def _gap_aware_calls(self, node: ast.AST) -> Iterator[ast.Call]:
        """The outermost calls that give a missing value a meaning."""
        if isinstance(node, ast.Call) and self._is_gap_aware(node.func):
            yield node
        else:
            for child in ast.iter_child_nodes(node):
                yield from self._gap_aware_calls(child)

    def _is_gap_aware(self, function: ast.expr) -> bool:
        name = getattr(function, "attr", getattr(function, "id", ""))
        own = self.namespace.get(name)
        # A function of the caller's counts if its body makes such a call.
        inside = getattr(own, "__code__", None) if not _is_library(own) else None
        return not _GAP_AWARE.isdisjoint([name, *(inside.co_names if inside else ())])

    @cached_property
    def portable(self) -> bool:
        """Whether the code can be run without the caller's objects and without ``eval``."""
        return not self.namespace and allowlist.is_allowed(self.tree)

    def gaps(self, columns: Mapping[str, Column], n: int) -> NDArray:
        """Mask of the rows for which a missing input leaves the expression without a value."""
        gap, patched = np.zeros((2, n), dtype=bool)
        for name in self.columns:
            (gap if name in self.required else patched)[columns[name].missing] = True
        for call in self._gap_aware_calls(self.tree) if (patched & ~gap).any() else ():
            value = self.part(call).evaluate({name: columns[name] for name in self.columns})
            if np.shape(value) == (n,):
                gap |= patched & pd.isna(np.asarray(value))
        return gap

    def evaluate(self, columns: Mapping[str, Column]) -> Any:
        """The value on rows that have the ``required`` columns."""
        try:
            with np.errstate(all="ignore"):
                if self.portable:
                    values = {name: columns[name].with_gaps for name in self.columns}
                    return allowlist.interpret(self.tree, values)
                # Only the caller's own formula comes here: a rule file must be portable.
                scope = {**BUILTINS, **SPLINES, **self.namespace}
                scope["Q"] = lambda name: _series(columns[name])
                return eval(_with_tidy_labels(self.code), scope)
        except Exception as error:
            raise self.failure(error) from None

    def failure(self, error: Exception) -> ValueError:
        """``error``, said of this term."""
        cause = str(getattr(error, "message", error)).rstrip(".")[:500]
        return ValueError(f"The term {self.label[:200]!r} cannot be computed: {cause}.")

    def __reduce__(self) -> tuple:
        # Lambdas, and functions from a script or notebook, have to travel by value.
        namespace = joblib.wrap_non_picklable_objects(dict(self.namespace), keep_wrapper=False)
        return Expression, (self.label, self.code, namespace if self.namespace else {})


def _is_library(function: Any) -> bool:
    return str(getattr(function, "__module__", "")).startswith(("numpy", "pandas", "scipy"))


def _with_tidy_labels(code: str) -> str:
    """Columns are tidied, so the labels that they are compared with must be too."""
    tree = ast.parse(code, mode="eval")
    for node in ast.walk(tree):
        _, labels = allowlist.label_test(node) or (None, None)
        for label in getattr(labels, "elts", [labels]):
            if isinstance(label, ast.Constant) and isinstance(label.value, str):
                label.value = tidy(label.value) or ""
    return ast.unparse(tree)


def _series(column: Column) -> pd.Series:
    if column.categories is not None:
        return pd.Series(pd.Categorical(column.values, column.categories))
    return pd.Series(column.with_gaps, copy=True)
