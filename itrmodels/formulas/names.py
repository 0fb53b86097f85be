"""Finding a column by the name that the user wrote."""

import re
import unicodedata
from collections.abc import Hashable

import pandas as pd

from itrmodels.exceptions import listing, suggestion


def folded(name: Hashable) -> str:
    """A name without its case, its spaces or a byte-order mark."""
    return "".join(unicodedata.normalize("NFKC", str(name)).casefold().lstrip("\ufeff").split())


def find_column(frame: pd.DataFrame, name: Hashable) -> Hashable | None:
    """The column of this name, else its only match up to case and spaces, else None."""
    if name in frame.columns:
        return name
    wanted = folded(name)
    matches = [column for column in frame.columns if folded(column) == wanted]
    return matches[0] if len(matches) == 1 else None


def require_column(frame: pd.DataFrame, name: Hashable) -> Hashable:
    """As ``find_column``, but no match is an error."""
    found = find_column(frame, name)
    if found is None:
        raise no_such_column(frame, name)
    return found


def no_such_column(frame: pd.DataFrame, name: Hashable) -> ValueError:
    """The error, with its likely cause: a misspelling, or a file that was read wrongly."""
    names = [str(column) for column in frame.columns]
    if 0 < len(names) <= 2 and re.search(r"[;\t|]|^sep=", names[0]):
        hint = f"The header was read as {listing(names)}: check sep= and skiprows=."
    elif sum(column.startswith("Unnamed: ") for column in names) > len(names) / 2:
        hint = "Most columns are unnamed: if a title stands above the header, use skiprows=."
    elif len(near := [column for column in names if folded(column) == folded(name)]) > 1:
        hint = f"It could mean any of {listing(near)}: write one of them exactly."
    else:
        hint = suggestion(name, frame.columns)
    return ValueError(f"The data have no column {listing([name])}. {hint}")
