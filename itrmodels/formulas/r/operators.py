"""Code with R's operators and their precedence, as Python with brackets that say the same."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

TEXT = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
# patsy reads only Python's tokens, so R's own pass through it as these words.
WORDS = {"!": "_r_not_", "%in%": "_r_in_", "%%": "_r_mod_", "%/%": "_r_div_"}
_NOT, _IN, _MOD, _DIV = WORDS.values()
_TOKEN = re.compile(rf"\s*({TEXT}|\d[\d_]*\.?\d*[eE][-+]\d+|\w+|\*\*|//|[<>=!]=|<<|>>|\S)")
_NEEDED = re.compile("|".join(["[&|^:<>]", *WORDS.values()]))
_SEPARATORS = {",", "=", ":", "and", "or", "not", "if", "else", "in", "is", "for", "lambda"}
_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_XOR, _RANGE = "_xor_", "_range_"

# From the loosest to the tightest. Python's own operators go beside their like.
_COMPARISONS = "< <= > >= == !="
_ARITHMETIC = "<< >>", "+ -", "* / // % @", f"{_IN} {_MOD} {_DIV}", _RANGE, "~", "** ^"
_R = "|", _XOR, "&", _NOT, _COMPARISONS, *_ARITHMETIC
_PYTHON = _NOT, _COMPARISONS, "|", _XOR, "&", *_ARITHMETIC
_OPERATORS = set(" ".join(_R).split())
_PREFIXES = {"-": "~", "+": "~", "~": "~", _NOT: _NOT}  # each with the operator of its level
_FORMS = {
    "^": "{} ** {}",
    _XOR: "({}) != ({})",
    _MOD: "{} % {}",
    _DIV: "{} // {}",
    _IN: f"{_IN}({{}}, {{}})",
    _RANGE: f"{_RANGE}({{}}, {{}})",
}


class ChainError(ValueError):
    """Comparisons such as ``0 < x < 1``, which mean nothing for a column."""


@dataclass(frozen=True)
class _Operand:
    """Python code, and the level of its outermost operator if it has one."""

    code: str
    level: int | None = None

    def within(self, level: int | None = None) -> str:
        return self.code if self.level in (None, level) else f"({self.code})"


@dataclass(frozen=True)
class Grammar:
    """``is_xor`` says whether ``^`` between two operands is Python's exclusive or.

    Unless it ``follows_r``, ``&`` and ``|`` bind tighter than a comparison, as in Python.
    """

    is_xor: Callable[[str, str], bool]
    follows_r: bool = True

    def __call__(self, code: str) -> str:
        if not _NEEDED.search(code):
            return code
        return self._group(_nested(iter(_TOKEN.finditer(code)), ""), "")

    def _group(self, items: list, bracket: str) -> str:
        """What stands in one pair of brackets. Each stretch between separators is an expression."""
        words = {item.strip() for item in items if isinstance(item, str)}
        if self.follows_r and words & {"lambda", "for"}:
            return replace(self, follows_r=False)._group(items, bracket)
        has_ranges = self.follows_r and bracket in ("", "(")
        code, stretch = "", list[str]()
        for item in items:
            word = item.strip() if isinstance(item, str) else None
            if word == ":" and has_ranges:
                word = _RANGE
            if word in _SEPARATORS:
                code, stretch = f"{code}{self._expression(stretch)}{item} ", []
            elif word in _OPERATORS:
                stretch.append(word)
            else:
                if word is None:
                    item = item[0] + self._group(item[1], item[0]) + _BRACKETS[item[0]]
                is_attached = stretch and stretch[-1] not in _OPERATORS
                stretch.append(stretch.pop() + item if is_attached else item.strip())
        return (code + self._expression(stretch)).rstrip()

    def _expression(self, tokens: list[str]) -> str:
        for k in range(1, len(tokens) - 1):
            if tokens[k] == "^" and self.is_xor(tokens[k - 1], tokens[k + 1]):
                tokens[k] = _XOR
        try:
            return self._parse(tokens[::-1], 0).code
        except IndexError:  # not an expression, like *args; Python will say if it is wrong
            return " ".join(tokens)

    def _level(self, operator: str) -> int:
        levels = _R if self.follows_r else _PYTHON
        return next(k for k, own in enumerate(levels) if operator in own.split())

    def _parse(self, rest: list[str], loosest: int) -> _Operand:
        """Take operators from the end of ``rest`` while they are at least as tight as this."""
        token = rest.pop()
        if token in _PREFIXES:
            operand = self._parse(rest, self._level(_PREFIXES[token])).within()
            left = _Operand(f"not {operand}" if token == _NOT else token + operand, -1)
        elif token in _OPERATORS:
            raise IndexError
        else:
            left = _Operand(token)
        while rest and (level := self._level(rest[-1])) >= loosest:
            operator = rest.pop()
            if self.follows_r and left.level == level == self._level("<"):
                raise ChainError
            right = self._parse(rest, level + (level != self._level("^")))
            form = _FORMS.get(operator, f"{{}} {operator} {{}}")
            left = _Operand(form.format(left.within(level), right.within()), level)
        return left


def _nested(tokens: Iterator[re.Match], closing: str) -> list:
    """The tokens up to a closing bracket. Inner ones are (opening bracket, their tokens)."""
    items: list = []
    for token in tokens:
        if token[1] == closing:
            break
        items.append(
            (token[1], _nested(tokens, _BRACKETS[token[1]])) if token[1] in _BRACKETS else token[0]
        )
    return items
