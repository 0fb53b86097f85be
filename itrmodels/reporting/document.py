"""A statsmodels ``Summary`` that escapes what it prints."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from itrmodels.reporting import render
from itrmodels.reporting.tables import Table


class _EscapingTable(SimpleTable):
    """One entry of ``Summary.tables``. statsmodels' own does not escape HTML or CSV."""

    def __init__(self, table: Table) -> None:
        super().__init__(table.rows, table.header or None, title=table.title or None)
        self.source = table

    def as_html(self) -> str:
        return render.html_table(self.source)

    def as_csv(self) -> str:
        return render.as_csv("", [self.source], []).strip() + "\n"

    def as_latex_tabular(self, center: bool = True) -> str:
        return render.latex_table(self.source)

    _repr_html_, _repr_latex_ = as_html, as_latex_tabular


class Document(Summary):
    """A title, tables and notes, as text, HTML, LaTeX or CSV."""

    def __init__(self, title: str, tables: Sequence[Table], notes: Sequence[str]) -> None:
        super().__init__()
        self.title, self.notes = title, list(notes)
        self.tables = [_EscapingTable(table) for table in tables if table.rows]

    def _render(self, renderer: Callable[[str, Sequence[Table], Sequence[str]], str]) -> str:
        notes = self.notes + ([self.extra_txt] if self.extra_txt else [])
        return renderer(self.title, [table.source for table in self.tables], notes)

    def as_text(self) -> str:
        """Plain text in 80 columns."""
        return self._render(render.as_text)

    def as_html(self) -> str:
        """An HTML fragment."""
        return self._render(render.as_html)

    def as_latex(self) -> str:
        """LaTeX, which needs the booktabs package."""
        return self._render(render.as_latex)

    def as_csv(self) -> str:
        """CSV, in which no label can act as a spreadsheet formula."""
        return self._render(render.as_csv)

    def __repr__(self) -> str:
        return self.as_text()

    def __reduce__(self) -> tuple:
        return Document, (self.title, [table.source for table in self.tables], self.notes)


class ShownAsSummary(ABC):
    """An object that prints, and shows in a notebook, as its summary."""

    @abstractmethod
    def summary(self) -> Document:
        """The object as tables and notes."""

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
