"""Matching what the user wrote to the names of columns, and the labels of arms and categories."""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from itrmodels.exceptions import listing, suggestion

_MISSING_MARKS = {".", "..", "?", "n/a", "n.a.", "nan", "<na>", "#n/a", "#value!", "#div/0!"}


def is_sas_zero(values: Any) -> Any:
    """Where numbers are 16 ** -65, which ``pandas.read_sas`` gives for 0, or that rounded."""
    return (values > 5.39e-79) & (values < 5.41e-79)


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
    if isinstance(value, float) and is_sas_zero(value):
        return 0
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    return None if isinstance(value, str) and not value.strip() else value


def tidy(value: Any) -> Any:
    """Return a label as ``plain`` does, with text stripped of padding and in one Unicode form."""
    value = plain(value)
    return unicodedata.normalize("NFC", value.strip()) if isinstance(value, str) else value


def find_label(label: Any, known: Iterable[Any]) -> Any:
    """The known label that ``label`` stands for; ``label`` itself if there is none."""
    return next((option for option in known if tidy(option) == tidy(label)), label)


def as_float(label: Any) -> float | None:
    """The number that a label spells, if any."""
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
        number = label if type(label) is int else as_float(text)
        twin = seen.setdefault(text if number is None else number, label)
        if twin != label:
            both_text = isinstance(twin, str) and isinstance(label, str)
            cause = "case, spaces or punctuation" if both_text else "type: a number and text"
            raise ValueError(
                f"Column {name!r} has the labels {twin!r} and {label!r}, which differ only by "
                f"{cause}. Make them the same, as with .astype(str).str.strip() or .replace(), "
                f"or clearly different.{escape}"
            )


def normalized_name(name: Hashable) -> str:
    """A name without its case, its spaces or a byte-order mark."""
    return "".join(unicodedata.normalize("NFKC", str(name)).casefold().lstrip("\ufeff").split())


def find_column(frame: pd.DataFrame, name: Hashable) -> Hashable | None:
    """The column of this name, else its only match up to case and spaces, else None."""
    if name in frame.columns:
        return name
    wanted = normalized_name(name)
    matches = [column for column in frame.columns if normalized_name(column) == wanted]
    return matches[0] if len(matches) == 1 else None


def require_column(frame: pd.DataFrame, name: Hashable) -> Hashable:
    """Find a column as ``find_column`` does, and raise an error if there is none."""
    column = find_column(frame, name)
    if column is None:
        raise no_such_column(frame, name)
    return column


def no_such_column(frame: pd.DataFrame, name: Hashable) -> ValueError:
    """Build the error for an absent column, with its likely cause, such as a misspelling."""
    names = [str(column) for column in frame.columns]
    if 0 < len(names) <= 2 and re.search(r"[;\t|]|^sep=", names[0]):
        hint = f"The header was read as {listing(names)}: check sep= and skiprows=."
    elif sum(column.startswith("Unnamed: ") for column in names) > len(names) / 2:
        hint = "Most columns are unnamed: if a title stands above the header, use skiprows=."
    elif (
        len(
            near := [column for column in names if normalized_name(column) == normalized_name(name)]
        )
        > 1
    ):
        hint = f"It could mean any of {listing(near)}: write one of them exactly."
    else:
        hint = suggestion(name, frame.columns)
    return ValueError(f"The data have no column {listing([name])}. {hint}")
