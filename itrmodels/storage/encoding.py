"""A rule as the entries of its file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from itrmodels.formulas.factors import Factor
from itrmodels.formulas.limits import MAX_COLUMNS
from itrmodels.solving.trees import Tree
from itrmodels.storage.decoding import MAX_CODE
from itrmodels.storage.evidence import encode_evidence


def _label(label: Any) -> Any:
    if isinstance(label, pd.Interval):
        ends = repr(float(label.left)), repr(float(label.right))  # as text, since JSON has no inf
        return {"left": ends[0], "right": ends[1], "closed": label.closed}
    if not isinstance(label, str | int | float):
        raise ValueError(f"The label {label!r} cannot be saved. Use text or numbers as labels.")
    return label


def _factor(factor: Factor) -> dict[str, Any]:
    expression = factor.expression
    if not expression.portable or len(expression.code) > MAX_CODE:
        raise ValueError(
            f"The term {expression.label!r} cannot be saved, because a rule file may only use the "
            "allow-list in docs/rule-files.md: arithmetic, comparisons, common NumPy functions, "
            f"center, standardize, C and splines, with at most {MAX_COLUMNS} labels in a list. "
            "Compute the term as a column, and fit with that."
        )
    levels = None if factor.levels is None else [_label(v) for v in factor.levels]
    return {
        "label": expression.label,
        "code": expression.code,
        "levels": levels,
        "width": factor.width,
    }


def _arrays(part: Any) -> dict[str, Any] | None:
    return part and {key: np.asarray(value).tolist() for key, value in vars(part).items()}


def _node(node: Tree) -> dict[str, Any]:
    if node.is_leaf:
        return {"value": node.value}
    if node.category is not None:
        return {"factor": node.category.factor, "labels": list(node.labels)}
    return {"term": node.column, "cut": node.cut}


def encode(rule: Mapping[str, Any]) -> dict[str, Any]:
    """The entries for the fields of a ``Rule``."""
    design, decision = rule["design"], rule["decision"]
    return {
        "name": _label(rule["name"]),
        "arms": [_label(arm) for arm in rule["arms"]],
        **{key: rule[key] for key in ("outcome", "nobs", "reliability", "larger_is_better")},
        "factors": [_factor(factor) for factor in design.factors],
        "r_logic": [k for k, factor in enumerate(design.factors) if factor.expression.follows_r],
        "blocks": [
            [{"factor": k, "contrast": m if m is None else m.tolist()} for k, m in block]
            for block in design.blocks
        ],
        "kept": list(design.kept),
        "terms": list(design.names),
        "derived": [
            {"term": term, "intercept": intercept, "from": list(coef), "coef": list(coef.values())}
            for term, intercept, coef in design.derived
        ],
        "unread": list(design.unread),
        "filler": _arrays(decision.filler),
        "intercept": decision.intercept,
        "coef": decision.coef.tolist(),
        "kernel": _arrays(decision.kernel),
        "tree": decision.tree and [_node(node) for _, node in decision.tree.nodes()],
        "evidence": rule["digest"] and encode_evidence(rule["digest"]),
    }
