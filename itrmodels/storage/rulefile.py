"""The rule file: versioned JSON, described in docs/rule-files.md."""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.formulas.design import Design, Part
from itrmodels.formulas.expressions import Expression
from itrmodels.formulas.factors import Factor
from itrmodels.formulas.limits import MAX_COLUMNS
from itrmodels.learning.kernels import Decision, Gaussian
from itrmodels.storage.files import write_atomically

FORMAT, VERSION = "itrmodels.rule", 1
MAX_BYTES, MAX_NESTING, MAX_CODE = 64 * 2**20, 12, 20_000


def _checksum(content: Mapping[str, Any]) -> str:
    body = {key: value for key, value in content.items() if key != "checksum"}
    canonical = json.dumps(body, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(canonical.encode()).hexdigest()


def _write_label(label: Any) -> Any:
    if isinstance(label, pd.Interval):
        ends = repr(float(label.left)), repr(float(label.right))  # as text, since JSON has no inf
        return {"left": ends[0], "right": ends[1], "closed": label.closed}
    if not isinstance(label, str | int | float):
        raise ValueError(f"The label {label!r} cannot be saved. Use text or numbers as labels.")
    return label


def _write_factor(factor: Factor) -> dict[str, Any]:
    expression = factor.expression
    if not expression.portable or len(expression.code) > MAX_CODE:
        raise ValueError(
            f"The term {expression.label!r} cannot be saved, because a rule file may only use the "
            "allow-list in docs/rule-files.md: arithmetic, comparisons, common NumPy functions, "
            "center, standardize, C and splines. Compute the term as a column, and fit with that."
        )
    levels = None if factor.levels is None else [_write_label(v) for v in factor.levels]
    return {
        "label": expression.label,
        "code": expression.code,
        "levels": levels,
        "width": factor.width,
    }


def write(path: str | os.PathLike[str], rule: Mapping[str, Any]) -> None:
    """Save the fields of a ``Rule``."""
    design, decision = rule["design"], rule["decision"]
    kernel = decision.kernel
    content = {
        "format": FORMAT,
        "version": VERSION,
        "name": _write_label(rule["name"]),
        "arms": [_write_label(arm) for arm in rule["arms"]],
        **{key: rule[key] for key in ("outcome", "nobs", "reliability")},
        "factors": [_write_factor(factor) for factor in design.factors],
        "blocks": [
            [{"factor": k, "contrast": m if m is None else m.tolist()} for k, m in block]
            for block in design.blocks
        ],
        "kept": list(design.kept),
        "terms": list(design.names),
        "intercept": decision.intercept,
        "coef": decision.coef.tolist(),
        "kernel": kernel
        and {key: np.asarray(value).tolist() for key, value in vars(kernel).items()},
    }
    text = json.dumps(content | {"checksum": _checksum(content)}, indent=1) + "\n"
    if len(text) > MAX_BYTES:
        raise ValueError(
            f"The rule's file would pass the limit of {MAX_BYTES} bytes. Use fewer terms."
        )
    write_atomically(path, text)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of a ``Rule``, checked."""
    try:
        return _fields(_content(Path(path)))
    except KeyError as error:
        cause = f"it lacks the entry {error}"
    except (ValueError, TypeError, OverflowError) as error:
        cause = str(error)
    raise ValueError(f"Cannot load the rule file {path}: {cause}.")


def _require(condition: Any, cause: str) -> None:
    if not condition:
        raise ValueError(cause)


def _content(path: Path) -> dict[str, Any]:
    _require(path.stat().st_size <= MAX_BYTES, f"its size is over the limit of {MAX_BYTES} bytes")
    with path.open("rb") as file:
        raw = file.read(path.stat().st_size)
    try:
        text = raw.decode(json.detect_encoding(raw))
        structure = re.sub(r'"(?:[^"\\]++|\\.)*+"?|[^\[\]{}"]++', "", text, flags=re.DOTALL)
        opens = np.isin(np.frombuffer(structure.encode(), np.uint8), list(b"[{"))
        depth = np.cumsum(2 * opens.astype(np.int8) - 1, dtype=np.int32).max(initial=0)
        _require(depth <= MAX_NESTING, f"its nesting is deeper than the limit of {MAX_NESTING}")
        content = json.loads(text)
    except (UnicodeDecodeError, json.JSONDecodeError) as error:
        raise ValueError(f"it is truncated or is not JSON ({error}). Ask for a new copy") from None
    _require(isinstance(content, dict) and content.get("format") == FORMAT, "it is not a rule file")
    version = content["version"]
    _require(type(version) is int and version >= 1, f"its version, {version!r}, is not valid")
    _require(
        version <= VERSION,
        f"it has format version {version}, newer than {VERSION}. Upgrade itrmodels to read it",
    )
    _require(
        content["checksum"] == _checksum(content),
        "its checksum does not match, so it was edited or damaged. Ask for a new copy",
    )
    return content


def _label(value: Any) -> Any:
    if isinstance(value, dict):
        return pd.Interval(float(value["left"]), float(value["right"]), value["closed"])
    _require(isinstance(value, str | int | float), f"{value!r} is not a label")
    return value


def _numbers(value: Any, shape: tuple[int, ...], what: str) -> NDArray:
    array = np.asarray(value)
    fits = array.dtype.kind in "if" and array.shape == shape and np.isfinite(array).all()
    _require(fits, f"its {what} should be finite numbers of shape {shape}")
    return array.astype(float)


def _count(value: Any, low: int, high: float, what: str) -> int:
    _require(type(value) is int and low <= value <= high, f"its {what}, {value!r}, is out of range")
    return value


def _list(value: Any, what: str) -> list:
    _require(isinstance(value, list), f"its {what} should be a list")
    return value


def _factor(entry: Mapping[str, Any]) -> Factor:
    code, levels = entry["code"], entry["levels"]
    expression = Expression(str(entry["label"]), code)
    try:
        allowed = isinstance(code, str) and len(code) <= MAX_CODE and expression.portable
    except (SyntaxError, RecursionError, MemoryError):
        allowed = False
    _require(allowed, f"the term {str(code)[:80]!r} is not on the allow-list")
    if levels is not None:
        levels = tuple(map(_label, _list(levels, "levels")))
        _require(0 < len(levels) == len(set(levels)), "a factor's levels are empty or repeated")
    return Factor(expression, levels, _count(entry["width"], 1, MAX_COLUMNS, "factor width"))


def _part(entry: Mapping[str, Any], factors: tuple[Factor, ...]) -> Part:
    position = _count(entry["factor"], 0, len(factors) - 1, "factor number")
    levels, contrast = factors[position].levels, entry["contrast"]
    if levels is None:
        _require(contrast is None, "a numeric factor has a contrast")
        return position, None
    _require(np.ndim(contrast) == 2, "a categorical factor has no contrast matrix")
    return position, _numbers(contrast, (len(levels), len(contrast[0])), "contrast")


def _design(content: Mapping[str, Any]) -> Design:
    factors = tuple(map(_factor, _list(content["factors"], "factors")))
    blocks = tuple(
        tuple(_part(part, factors) for part in _list(block, "block"))
        for block in _list(content["blocks"], "blocks")
    )
    _require(all(blocks), "a block is empty")
    width = _count(Design(factors, blocks).width, 0, MAX_COLUMNS, "number of design columns")
    kept = tuple(_count(k, 0, width - 1, "kept column") for k in _list(content["kept"], "kept"))
    names = tuple(map(str, _list(content["terms"], "terms")))
    in_order = list(kept) == sorted(set(kept))
    _require(in_order and len(kept) == len(names), "its kept columns do not match its terms")
    return Design(factors, blocks, kept, names)


def _fields(content: Mapping[str, Any]) -> dict[str, Any]:
    design, kernel, reliability = _design(content), content["kernel"], content["reliability"]
    size = p = len(design.names)
    if kernel is not None:
        size = len(kernel["landmarks"])
        kernel = Gaussian(
            _numbers(kernel["center"], (p,), "center"),
            _numbers(kernel["inverse_scale"], (p,), "inverse_scale"),
            float(_numbers(kernel["sigma"], (), "sigma")),
            _numbers(kernel["landmarks"], (size, p), "landmarks"),
        )
        _require(kernel.sigma > 0, "its sigma is not positive")
    arms = tuple(map(_label, _list(content["arms"], "arms")))
    _require(len(set(arms)) == len(arms) == 2, "it should name two different arms")
    _require(reliability is None or 0 < reliability < 1, "its reliability is outside (0, 1)")
    intercept = float(_numbers(content["intercept"], (), "intercept"))
    return {
        "name": _label(content["name"]),
        "arms": arms,
        "outcome": str(content["outcome"]),
        "nobs": _count(content["nobs"], 1, 1e15, "nobs"),
        "reliability": reliability,
        "design": design,
        "decision": Decision(intercept, _numbers(content["coef"], (size,), "coef"), kernel),
    }
