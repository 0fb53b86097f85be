"""A frame that says what its numbers are when it is printed."""

import html
from typing import Any

import pandas as pd

_NARROW = 5  # columns, of which none is hidden to fit a terminal


class _AnyFrame(type):
    """Every frame counts as an instance, or ``pd.testing.assert_frame_equal`` would fail a plain
    frame against a captioned one, in programs that were written before there were captions."""

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, pd.DataFrame)


class CaptionedFrame(pd.DataFrame, metaclass=_AnyFrame):
    """Prints its ``caption`` above itself, as do its ``head``, ``tail`` and ``round``.

    Anything else that is made from it is a plain frame, of which the caption may not be true.
    """

    _metadata = ["caption"]  # noqa: RUF012  pandas pickles these attributes
    caption = ""

    @classmethod
    def of(cls, frame: pd.DataFrame, caption: str) -> "CaptionedFrame":
        """The frame under this caption."""
        captioned = cls(frame)
        captioned.caption = caption
        return captioned

    def head(self, n: int = 5) -> "CaptionedFrame":
        return self.of(super().head(n), self.caption)

    def tail(self, n: int = 5) -> "CaptionedFrame":
        return self.of(super().tail(n), self.caption)

    def round(self, *arguments: Any, **options: Any) -> "CaptionedFrame":
        return self.of(super().round(*arguments, **options), self.caption)

    def to_string(self, *arguments: Any, **options: Any) -> str | None:
        text = super().to_string(*arguments, **options)
        return text and f"{self.caption}\n{text}"

    def __repr__(self) -> str:
        if self.shape[1] > _NARROW:
            return super().__repr__()
        with pd.option_context("display.max_columns", None, "display.expand_frame_repr", False):
            return super().__repr__()

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and f"<p>{html.escape(self.caption)}</p>\n{table}"
