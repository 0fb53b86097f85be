"""R's spelling of a formula, rewritten as the Python that patsy reads."""

import ast
import re
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field

import pandas as pd

from itrmodels.formulas.names import find_column, require_column

_TEXT = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_TOKEN = re.compile(
    rf"(?P<quoted>\bQ\(\s*(?P<inner>{_TEXT})\s*\))|{_TEXT}|`(?P<ticked>[^`]+)`"
    r"|(?<![\w.)\]'\"])(?P<name>(?:[^\W\d]|\.(?!\d))[\w.]*)(?P<call>\s*\()?"
    r"|(?P<open>(?<=[\w)\]])\(|\[|\{)|[()\]}^~]"
)
_BINDING = re.compile(r"\b(?:lambda|for)\b([\w\s,]*?)(?::|\bin\b)")
_DOTTED = {"is.na": "is_na", "as.factor": "as_factor", "Boundary.knots": "Boundary_knots"}
_NUMPY = {name: name for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")}
_NUMPY |= {"ifelse": "where", "pmin": "minimum", "pmax": "maximum"}
FUNCTIONS = {*_NUMPY, "factor", "as_factor", "is_na", "c", "poly", "ns"}
CONSTANTS = {"TRUE": True, "FALSE": False}


@dataclass
class Rewriter:
    """Rewrites one side of a formula, and remembers how each name was written.

    ``is_defined`` tells whether a name is an object of the caller's, and ``reserved`` holds
    the columns that a dot leaves out.
    """

    frame: pd.DataFrame
    is_defined: Callable[[str], bool]
    reserved: Collection[Hashable] = ()
    written: dict[str, str] = field(default_factory=dict)
    bound: set[str] = field(default_factory=set)

    def __call__(self, text: str) -> str:
        has_dot = any(match["name"] == "." for match in _TOKEN.finditer(text))
        self.bound = {
            name for names in _BINDING.findall(text) for name in re.findall(r"\w+", names)
        }
        in_code = [False]  # for each open bracket: is this Python, rather than formula algebra?

        def rewrite(match: re.Match) -> str:
            token, name, call = match[0], match["name"], match["call"] or ""
            # A dot's columns must be spelt as those that are added to it or taken from it.
            canonical = has_dot and not in_code[-1]
            if call or match["open"] or token == "(":
                in_code.append(in_code[-1] or token != "(")
            elif token in ")]}" and len(in_code) > 1:
                in_code.pop()
            if token == "^" and not in_code[-1]:
                return "**"
            if token == "." and canonical:
                return self._every_column()
            if match["ticked"] or (canonical and name and not call):
                return self._column(match["ticked"] or name)
            if match["quoted"] and canonical:
                return self._column(ast.literal_eval(match["inner"]))
            return self._dotted(name, bool(call)) + call if name and "." in name else token

        return _TOKEN.sub(rewrite, text)

    def label(self, code: str) -> str:
        """Rewritten code, with its names as the user wrote them."""
        return _TOKEN.sub(self._as_written, code)

    def _as_written(self, match: re.Match) -> str:
        token = match["name"] or match[0]
        return self.written.get(token, token) + (match["call"] or "")

    def _column(self, name: Hashable) -> str:
        code = f"Q({str(require_column(self.frame, name))!r})"
        self.written.setdefault(code, str(name))
        return code

    def _dotted(self, name: str, called: bool) -> str:
        """A column with dots in its name, and any attributes that follow it."""
        if name in _DOTTED and (called or name not in self.frame.columns):
            self.written[_DOTTED[name]] = name
            return _DOTTED[name]
        parts = name.split(".")
        for end in range(len(parts) - called, 1, -1):
            if find_column(self.frame, head := ".".join(parts[:end])) is not None:
                return ".".join([self._column(head), *parts[end:]])
        is_column = find_column(self.frame, parts[0]) is not None
        is_object = parts[0] in self.bound or self.is_defined(parts[0])
        if called or is_object or (is_column and hasattr(pd.Series, parts[1])):
            return name
        return self._column(name)

    def _every_column(self) -> str:
        reserved = {find_column(self.frame, name) for name in self.reserved}
        terms = [self._column(name) for name in self.frame.columns if name not in reserved]
        if not terms:
            raise ValueError("The formula's dot stands for no column: every one has another role.")
        while len(terms) > 1:  # nested in pairs, since patsy recurses once for each + in a row
            terms = [f"({' + '.join(terms[k : k + 2])})" for k in range(0, len(terms), 2)]
        return terms[0]


def sides(formula: str) -> tuple[str, str]:
    """The text before and after the formula's own tilde."""
    depth = 0
    for match in _TOKEN.finditer(formula):
        token = match[0]
        if token == "~" and not depth:
            return formula[: match.start()].strip(), formula[match.end() :]
        depth += bool(match["call"] or match["open"] or token == "(") - (token in ")]}")
    return "", formula


def with_powers(code: str, is_boolean: Callable[[str], bool]) -> str:
    """``code`` with R's ``^`` as ``**``. Between conditions it stays Python's exclusive or."""

    def is_condition(node: ast.AST) -> bool:
        match node:
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return is_boolean(name)
            case ast.UnaryOp(ast.Invert()) | ast.BinOp(_, ast.BitAnd() | ast.BitOr(), _):
                return True
            case ast.Call(ast.Attribute(_, name)):
                return name.startswith(("is", "not", "between", "startswith", "contains"))
        return isinstance(node, ast.Compare)

    if "^" not in code:
        return code
    nodes = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.BinOp)]
    conditions = [is_condition(node.right) for node in nodes if isinstance(node.op, ast.BitXor)]
    if all(conditions):
        return code
    if any(conditions):
        raise ValueError(
            f"The term {code!r} uses ^ both as a power and between conditions. Write ** for the "
            "power."
        )
    return _TOKEN.sub(lambda match: "**" if match[0] == "^" else match[0], code)


def python_call(name: str, call: ast.Call) -> ast.expr:
    """A call of one of R's ``FUNCTIONS``, in Python."""

    def numpy(function: str, *args: ast.expr) -> ast.Call:
        return ast.Call(ast.Attribute(ast.Name("np"), function), list(args), [])

    match name, call.args, call.keywords:
        case ("log", [x, base], []) | ("log", [x], [ast.keyword("base", base)]):
            return ast.BinOp(numpy("log", x), ast.Div(), numpy("log", base))
        case _, args, [] if name in _NUMPY and len(args) == _arguments(name):
            return numpy(_NUMPY[name], *args)
        case "c", args, []:
            return ast.List(args)
        case "is_na", [x], []:
            return ast.Call(ast.Attribute(x, "isna"), [], [])
        case "factor" | "as_factor", [x], [] | [ast.keyword("levels")]:
            return ast.Call(ast.Name("C"), [x], call.keywords)
        case "factor", [x, levels], []:
            return ast.Call(ast.Name("C"), [x], [ast.keyword("levels", levels)])
        case "poly" | "ns", [_, *_], _:
            return call
    raise ValueError(
        f"The formula calls {name}() with arguments that are not supported. Compute the term as a "
        "column of the data."
    )


def _arguments(name: str) -> int:
    return {"ifelse": 3, "pmin": 2, "pmax": 2}.get(name, 1)
