"""R's spelling of a formula, rewritten as the Python that patsy reads."""

import ast
import re
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field

import pandas as pd

from itrmodels.formulas.names import find_column, require_column
from itrmodels.formulas.r.functions import FUNCTIONS, undefined
from itrmodels.formulas.r.operators import TEXT, WORDS
from itrmodels.formulas.size import refuse_terms

_TOKEN = re.compile(
    rf"(?P<quoted>\bQ\(\s*(?P<inner>{TEXT})\s*\))|{TEXT}|`(?P<ticked>[^`]+)`"
    r"|(?P<package>\b(?:base|stats|splines|survival)::)|(?<![\w.])(?P<whole>\d+)L\b"
    r"|(?P<operator>!(?!=)|%(?:in|[/*o])?%|&&|\|\||\$)"
    r"|(?<![\w.)\]'\"])(?P<name>(?:[^\W\d]|\.(?!\d))[\w.]*)(?P<call>\s*\()?(?P<keyword>(?=\s*=[^=]))?"
    r"|(?P<open>(?<=[\w)\]])\(|\[|\{)|[()\]}^~]"
)
_WORD = re.compile(
    rf"{TEXT}|(?P<space> ?)\b(?P<word>{'|'.join(WORDS.values())})\b ?(?P<sign>[-+] )?"
)
_BINDING = re.compile(r"\b(?:lambda|for)\b([\w\s,]*?)(?::|\bin\b)")
_INSTEAD = {
    "&&": "Write &, which compares row by row.",
    "||": "Write |, which compares row by row.",
    "$": "Write the column's name alone: age, not data$age.",
}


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
            if match["package"] or match["whole"]:
                return match["whole"] or ""
            if match["operator"]:
                return _as_word(token, in_code[-1])
            if name and not call and match["keyword"] is not None and in_code[-1]:
                return self._undotted(name)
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
        if WORDS["%in%"] in code:  # patsy spaces a range as it would a dictionary
            code = re.sub(r"(?<=\d): (?=-?\d)", ":", code)
        return _WORD.sub(_as_operator, _TOKEN.sub(self._as_written, code))

    def _as_written(self, match: re.Match) -> str:
        token = match["name"] or match[0]
        return self.written.get(token, token) + (match["call"] or "")

    def _column(self, name: Hashable) -> str:
        code = f"Q({str(require_column(self.frame, name))!r})"
        self.written.setdefault(code, str(name))
        return code

    def _undotted(self, name: str) -> str:
        self.written[name.replace(".", "_")] = name
        return name.replace(".", "_")

    def _dotted(self, name: str, called: bool) -> str:
        """A column with dots in its name, and any attributes that follow it."""
        if called and name.replace(".", "_") in FUNCTIONS:
            return self._undotted(name)
        parts = name.split(".")
        for end in range(len(parts) - called, 1, -1):
            if find_column(self.frame, head := ".".join(parts[:end])) is not None:
                return ".".join([self._column(head), *parts[end:]])
        is_column = find_column(self.frame, parts[0]) is not None
        is_object = parts[0] in self.bound or self.is_defined(parts[0])
        if called and not (is_object or is_column):
            raise undefined(name, "x", "x")
        if is_object or called or (is_column and hasattr(pd.Series, parts[1])):
            return name
        return self._column(name)

    def _every_column(self) -> str:
        reserved = {find_column(self.frame, name) for name in self.reserved}
        refuse_terms(self.frame.shape[1] - len(reserved), is_final=False)
        terms = [self._column(name) for name in self.frame.columns if name not in reserved]
        if not terms:
            raise ValueError("The formula's dot stands for no column: every one has another role.")
        while len(terms) > 1:  # nested in pairs, since patsy recurses once for each + in a row
            terms = [f"({' + '.join(terms[k : k + 2])})" for k in range(0, len(terms), 2)]
        return terms[0]


def _as_word(operator: str, in_code: bool) -> str:
    if operator not in WORDS:
        remedy = _INSTEAD.get(operator, "Compute the term as a column of the data.")
        raise ValueError(f"R's {operator} is not supported in a formula. {remedy}")
    if not in_code:
        example = {"!": "!flag", "%in%": "site %in% c('a', 'b')"}.get(operator, f"x {operator} 2")
        nesting = " For R's nesting, write a:b." * (operator == "%in%")
        raise ValueError(f"In a formula, put {operator} inside I(), as in I({example}).{nesting}")
    return f" {WORDS[operator]} "


def _as_operator(match: re.Match) -> str:
    if not match["word"]:
        return match[0]
    operator = next(key for key, word in WORDS.items() if word == match["word"])
    written = f"{match['space']}!" if operator == "!" else f" {operator} "
    return written + (match["sign"] or "").strip()


def sides(formula: str) -> tuple[str, str]:
    """The text before and after the formula's own tilde."""
    depth = 0
    for match in _TOKEN.finditer(formula):
        token = match[0]
        if token == "~" and not depth:
            return formula[: match.start()].strip(), formula[match.end() :]
        depth += bool(match["call"] or match["open"] or token == "(") - (token in ")]}")
    return "", formula
