"""The rule file: versioned JSON, described in docs/rule-files.md."""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from itrmodels.storage.decoding import decode
from itrmodels.storage.encoding import encode
from itrmodels.storage.entries import require
from itrmodels.storage.files import write_atomically

FORMAT, VERSION = "itrmodels.rule", 4
MAX_BYTES, MAX_NESTING, MAX_VALUES = 64 * 2**20, 12, 4_000_000
# What each version added, with the value that means the same as its absence before.
_ADDED: dict[int, dict[str, Any]] = {
    2: {"filler": None, "unread": [], "tree": None},
    3: {"r_logic": [], "evidence": None},
    4: {"derived": [], "larger_is_better": None},
}


def _checksum(content: Mapping[str, Any]) -> str:
    body = {key: value for key, value in content.items() if key != "checksum"}
    canonical = json.dumps(body, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(canonical.encode()).hexdigest()


def write(path: str | os.PathLike[str], rule: Mapping[str, Any]) -> None:
    """Save the fields of a ``Rule``, if ``read`` would accept them."""
    content = {"format": FORMAT, "version": VERSION, **encode(rule)}
    text = json.dumps(content | {"checksum": _checksum(content)}, indent=1) + "\n"
    try:
        _check_size(len(text))
        decode(_content(text.encode()))
    except ValueError as error:
        raise ValueError(f"The rule cannot be saved: {error}. Use fewer terms.") from None
    write_atomically(path, text.encode())


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of a ``Rule``, checked."""
    try:
        _check_size(size := Path(path).expanduser().stat().st_size)
        with Path(path).expanduser().open("rb") as file:
            return decode(_content(file.read(size)))
    except KeyError as error:
        cause = f"it lacks the entry {error}"
    except (ValueError, TypeError, OverflowError) as error:
        cause = str(error)[:300]
    raise ValueError(f"Cannot load the rule file {path}: {cause}.")


def _check_size(size: int) -> None:
    require(size <= MAX_BYTES, f"its size is over the limit of {MAX_BYTES} bytes")


def _parsed(raw: bytes) -> Any:
    """The JSON, once it is known that parsing it takes bounded time and memory."""
    values = sum(map(raw.count, (b",", b"[", b"{", b'"')))
    require(values <= MAX_VALUES, f"it holds more values than the limit of {MAX_VALUES}")
    try:
        text = raw.decode(json.detect_encoding(raw))
        structure = re.sub(r'"(?:[^"\\]++|\\.)*+"?|[^\[\]{}"]++', "", text, flags=re.DOTALL)
        opens = np.isin(np.frombuffer(structure[: 2 * MAX_VALUES].encode(), np.uint8), list(b"[{"))
        depth = np.cumsum(2 * opens.astype(np.int8) - 1, dtype=np.int32).max(initial=0)
        require(depth <= MAX_NESTING, f"its nesting is deeper than the limit of {MAX_NESTING}")
        return json.loads(text)
    except (UnicodeDecodeError, json.JSONDecodeError) as error:
        raise ValueError(f"it is truncated or is not JSON ({error}). Ask for a new copy") from None


def _content(raw: bytes) -> dict[str, Any]:
    """The file's entries, brought up to today's version."""
    content = _parsed(raw)
    require(isinstance(content, dict) and content.get("format") == FORMAT, "it is not a rule file")
    version = content["version"]
    require(type(version) is int and version >= 1, "its version is not valid")
    require(
        version <= VERSION,
        f"it has format version {version}, newer than {VERSION}. Upgrade itrmodels to read it",
    )
    require(
        content["checksum"] == _checksum(content),
        "its checksum does not match, so it was edited or damaged. Ask for a new copy",
    )
    for later in range(version + 1, VERSION + 1):
        content |= _ADDED[later]
    return content
