"""What each row of an evaluation is, and its name in the table."""

from dataclasses import dataclass
from typing import Literal

REFERENCE = "reference"


@dataclass(frozen=True)
class Label:
    """A value or benefit of the rule, or else the value of, or gain over, another ``policy``.

    That is an arm for everyone, unless it ``is_reference``.
    """

    kind: Literal["value", "benefit", "gain"]
    policy: str | None = None
    is_reference: bool = False

    def __str__(self) -> str:
        return self.kind if self.policy is None else f"{self.kind}[{self.policy}]"

    @classmethod
    def of_early_release(cls, name: str) -> "Label":
        """From the name, which is all that pickles of 0.1.0 and 0.2.0 hold."""
        kind: Literal["value", "benefit", "gain"]
        for kind in ("value", "gain"):
            if name.startswith(f"{kind}["):
                policy = name[len(kind) + 1 : -1]
                return cls(kind, policy, policy == REFERENCE)
        return cls("value" if name == "value" else "benefit")
