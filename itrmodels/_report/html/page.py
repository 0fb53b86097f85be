"""One offline HTML page, with numbered tables and figures, for a screen, a phone or paper."""

import base64
import io
from collections.abc import Iterable
from dataclasses import replace
from html import escape

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from itrmodels._report.document import Table, html_table

_DPI, _SHOWN_DPI = 130, 82  # pixels for an inch of a figure: as drawn, and at most on the page
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; line-height: 1.25; }
h2 { font-size: 1.25rem; border-bottom: 1px solid #ccc; margin-top: 2.2rem; }
h2, caption { break-after: avoid; }
.table { overflow-x: auto; margin: 1.2rem 0; }
.short, tr, figure { break-inside: avoid; }
table { border-collapse: collapse; min-width: 70%; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 0.7rem; border-bottom: 1px solid #e4e4e4; vertical-align: bottom; }
th { border-bottom-color: #222; }
td[style*="right"] { white-space: nowrap; }
figure { margin: 1.6rem 0; text-align: center; }
img.part { margin-bottom: 0.6rem; }
figcaption, .note { font-size: 0.9rem; color: #444; text-align: left; }
img { max-width: 100%; vertical-align: top; }
@media (max-width: 30rem) { table { font-size: 0.75rem; } th, td { padding: 0.15rem 0.25rem; } }
@page { margin: 18mm; }
@media print {
  body { font-size: 10pt; max-width: none; margin: 0; padding: 0; }
  table, figcaption, .note { font-size: 8.5pt; }
  .table { overflow: visible; }
  img { max-height: 225mm; object-fit: contain; }
  img.part { max-width: 49%; }
}
"""
_SHORT = 20  # rows of a table that is kept on one sheet


class Page:
    """Collects the parts in order. All text is escaped here."""

    def __init__(self, title: str) -> None:
        self._title, self._parts = escape(title), list[str]()
        self._tables = self._figures = 0

    def heading(self, text: str) -> None:
        """Start a section."""
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraphs(self, texts: Iterable[str]) -> None:
        """Add running text."""
        self._parts += [f"<p>{escape(text)}</p>" for text in texts]

    def points(self, texts: Iterable[str]) -> None:
        """Add a list, if there is anything in it."""
        if items := "".join(f"<li>{escape(text)}</li>" for text in dict.fromkeys(texts)):
            self._parts.append(f"<ul>{items}</ul>")

    def note(self, texts: Iterable[str]) -> None:
        """Add small print about the tables above."""
        if text := " ".join(texts):
            self._parts.append(f'<p class="note">{escape(text)}</p>')

    def tables(self, tables: Iterable[Table], numbered: bool = True) -> None:
        """Add those that have rows, and are not details."""
        for table in (table for table in tables if table.rows and not table.is_detail):
            if numbered:
                self._tables += 1
                table = replace(table, title=f"Table {self._tables}. {table.title}")
            html = html_table(table)
            kind = "table short" if len(table.rows) <= _SHORT else "table"
            self._parts.append(f'<div class="{kind}">{html}</div>')

    def figure(self, figure: Figure, caption: str, in_parts: bool = False) -> None:
        """Add a figure and close it. ``in_parts``, its panels can wrap on a narrow screen."""
        try:
            pictures = _pictures(figure, in_parts)
        finally:
            plt.close(figure)
        self._figures += 1
        caption, kind = escape(caption), (' class="part"' if len(pictures) > 1 else "")
        images = "".join(
            f'<img{kind} alt="{caption}" width="{picture.shape[1] * _SHOWN_DPI // _DPI}" '
            f'src="data:image/png;base64,{_encoded(picture)}">'
            for picture in pictures
        )
        caption = f"<figcaption><b>Figure {self._figures}.</b> {caption}</figcaption>"
        self._parts.append(f"<figure>{images}{caption}</figure>")

    def as_html(self) -> str:
        """The whole document."""
        start = [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{self._title}</title><style>{_STYLE}</style></head>",
            f"<body><h1>{self._title}</h1>",
        ]
        return "\n".join([*start, *self._parts, "</body></html>\n"])


def _pictures(figure: Figure, in_parts: bool) -> list[np.ndarray]:
    """Draw a figure as one array of pixels, or as one for each panel."""
    figure.set_dpi(_DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.array(canvas.buffer_rgba())[..., :3]
    if not in_parts or len(figure.axes) == 1:
        return [pixels]
    boxes = (ax.get_tightbbox(canvas.get_renderer()) for ax in figure.axes)
    edges = (np.array(box.padded(4).extents, int).clip(0) for box in boxes if box)
    return [pixels[::-1][low:high, left:right][::-1] for left, low, right, high in edges]


def _encoded(picture: np.ndarray) -> str:
    """Encode an array of pixels as a PNG in base64."""
    file = io.BytesIO()
    plt.imsave(file, np.ascontiguousarray(picture), format="png", metadata={"Software": None})
    return base64.b64encode(file.getvalue()).decode()
