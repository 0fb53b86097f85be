"""One column in a plain form, whatever its dtype, and the checks on its values."""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.arguments import is_number
from itrmodels.exceptions import listing, suggestion

_NUMBER_LIKE = re.compile(
    r"['(]?\s*[-+\u2212]?[$\u20ac\u00a3]?\s*[.,]?\d[\d.,'\u2019\s]*"
    r"([eE][-+]?\d+)?\s*[-%)$\u20ac\u00a3]?"
)
_DATE_LIKE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?")
_MISSING_MARKS = {".", "..", "?", "n/a", "n.a.", "nan", "<na>", "#n/a", "#value!", "#div/0!"}


def plain(value: Any) -> Any:
    """A label as a built-in value: bytes as text, 1.0 as 1, and blank text as None."""
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")  # the default in SAS files
    if isinstance(value, Decimal):
        value = float(value)
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    return None if isinstance(value, str) and not value.strip() else value


@dataclass(frozen=True)
class Column:
    """Values as numbers, booleans, dates or objects; ``categories`` if declared categorical."""

    name: Hashable
    values: NDArray
    missing: NDArray
    categories: list[Any] | None = None

    @classmethod
    def read(cls, frame: pd.DataFrame, name: Hashable) -> "Column":
        """The named column of ``frame``."""
        if name not in frame.columns:
            raise ValueError(f"The data have no column {name!r}. {column_hint(name, frame)}")
        series = frame[name]
        if series.ndim > 1:
            raise ValueError(f"More than one column is named {name!r}. Rename or drop one.")
        return cls.of(series, name)

    @classmethod
    def of(cls, series: pd.Series, name: Hashable) -> "Column":
        """A series under the given name."""
        kind, declared = series.dtype.kind, isinstance(series.dtype, pd.CategoricalDtype)
        if kind in "iuf":
            values = series.to_numpy(dtype=float, na_value=np.nan)
            return cls(name, values, np.isnan(values))
        if kind in "mM":
            return cls(name, series.to_numpy(), series.isna().to_numpy())
        try:
            codes, uniques = pd.factorize(series, sort=declared)
        except TypeError:
            raise TypeError(f"Column {name!r} must hold one number or label in each row.") from None
        labels = [plain(value) for value in uniques]
        known = [label for label in labels if label is not None]
        missing = np.array([label is None for label in labels] + [True])[codes]
        if known and all(isinstance(label, bool) for label in known) and not declared:
            return cls(name, np.array([*labels, False], dtype=bool)[codes], missing)
        if all(map(is_number, known)) and not declared:
            return cls(name, np.array([*labels, None], dtype=float)[codes], missing)
        values = np.fromiter([*labels, None], dtype=object)[codes]
        return cls(name, values, missing, list(dict.fromkeys(known)) if declared else None)

    def take(self, rows: NDArray) -> "Column":
        """The rows picked by an index array or a mask."""
        if rows.dtype == bool and rows.all():
            return self
        return replace(self, values=self.values[rows], missing=self.missing[rows])

    def levels(self) -> list[Any]:
        """The values that occur, in category order or else sorted."""
        seen = [plain(value) for value in pd.unique(self.values[~self.missing])]
        if self.categories is not None:
            present = set(seen)
            return [label for label in self.categories if label in present]
        try:
            return sorted(seen)
        except TypeError:
            return sorted(seen, key=str)

    def codes(self, levels: Iterable[Any]) -> NDArray:
        """Each row's position in ``levels``, or -1."""
        position = {level: k for k, level in enumerate(levels)}
        codes, uniques = pd.factorize(self.values)
        lookup = np.array([position.get(plain(value), -1) for value in uniques] + [-1])
        return np.where(self.missing, -1, lookup[codes])

    def known_codes(self, levels: Iterable[Any]) -> NDArray:
        """As ``codes``, but a value outside ``levels`` is an error."""
        codes = self.codes(levels)
        unseen = (codes < 0) & ~self.missing
        if unseen.any():
            raise ValueError(
                f"{self.name!r} has values that the fit never saw: "
                f"{listing(self.take(unseen).levels())}. The known ones are {listing(levels, 12)}. "
                "Recode them, or leave those rows out."
            )
        return codes

    def numbers(self) -> NDArray:
        """Finite floats, with NaN where missing."""
        if self.values.dtype.kind in "OmM":
            self.refuse_numbers_as_text()
            text = [label for label in self.levels() if not isinstance(label, int | float)]
            if text:
                raise ValueError(
                    f"Column {self.name!r} must be numeric, but it has text or dates: "
                    f"{listing(text)}. Recode it as numbers (0 and 1 for a yes/no column)."
                )
        values = self.values.astype(float, copy=False)
        if self.missing.any():
            values = np.where(self.missing, np.nan, values)
        if np.isinf(values).any():
            raise ValueError(
                f"Column {self.name!r} has {np.isinf(values).sum()} infinite values "
                f"({listing(np.unique(values[np.isinf(values)]))}). "
                "Correct them, or set them to NaN."
            )
        return values

    def refuse_numbers_as_text(self) -> None:
        """Refuse a column of numbers that stray text would turn into categories."""
        if self.values.dtype != object:
            return
        levels = self.levels()
        numeric = {v for v in levels if _NUMBER_LIKE.fullmatch(str(v).strip())}
        other = [v for v in levels if v not in numeric]
        mostly_numbers = len(numeric) > len(other) or (len(numeric) > 1 and len(other) == 1)
        strays = other + [v for v in levels if v in numeric and _as_float(v) is None]
        # A declared categorical is meant as one, unless it is a measurement with labelled codes.
        declared = self.categories is not None and (len(numeric) <= 10 or not strays)
        if not mostly_numbers or declared:
            return
        found = f"text: {listing(strays)}" if strays else f"numbers as text: {listing(levels, 3)}"
        raise ValueError(
            f"Column {self.name!r} looks numeric but holds {found}. Read the file with na_values= "
            "for marks of missing values, decimal= or thousands= for separators, and skiprows= "
            "for a row of units, or convert it with pandas.to_numeric. If these are categories, "
            f"write C({self.name}) in the formula."
        )

    def refuse_dates(self) -> None:
        """Refuse dates, which would become a category for each day."""
        first = self.values[~self.missing][:20]
        if self.values.dtype.kind in "mM" or (
            self.values.dtype == object and all(_DATE_LIKE.fullmatch(str(v)) for v in first)
        ):
            raise ValueError(
                f"Column {self.name!r} holds dates or times ({listing(map(str, first[:2]))}), and "
                "each would become a category. Convert it to a number, such as days since the "
                "start, or leave it out."
            )


def _as_float(label: Any) -> float | None:
    try:
        return float(label)
    except (TypeError, ValueError):
        return None


def refuse_confusable(name: Hashable, labels: Iterable[Any], escape: str = "") -> None:
    """Refuse labels that are one label typed two ways, or a mark for a missing value."""
    seen: dict[Any, Any] = {}
    for label in labels:
        text = "".join(unicodedata.normalize("NFKC", str(label)).casefold().split())
        if text in _MISSING_MARKS:
            raise ValueError(
                f"Column {name!r} has the label {label!r}, which looks like a missing value. "
                f"Replace it with NaN, as by na_values= when you read the file.{escape}"
            )
        text = "".join(c for c in text.rstrip(".,;") if c.isprintable())
        number = _as_float(text)
        twin = seen.setdefault(text if number is None else number, label)
        if twin != label:
            both_text = isinstance(twin, str) and isinstance(label, str)
            cause = "case, spaces or punctuation" if both_text else "type: a number and text"
            raise ValueError(
                f"Column {name!r} has the labels {twin!r} and {label!r}, which differ only by "
                f"{cause}. Make them the same, as with .astype(str).str.strip() or .replace(), "
                f"or clearly different.{escape}"
            )


def column_hint(name: Hashable, frame: pd.DataFrame) -> str:
    """Why a column may be absent: a misspelling, or a file that was read wrongly."""
    names = [str(column) for column in frame.columns]
    if 0 < len(names) <= 2 and re.search(r"[;\t|]|^sep=", names[0]):
        return f"The header was read as {listing(names)}: check sep= and skiprows=."
    if sum(column.startswith("Unnamed: ") for column in names) > len(names) / 2:
        return "Most columns are unnamed: if a title stands above the header, use skiprows=."
    return suggestion(name, frame.columns)
