"""A statsmodels ``Summary`` that escapes what it prints."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace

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
        return render.html_table(_source(self))

    def as_csv(self) -> str:
        return render.as_csv(render.Page("", [], [_source(self)], [])).strip() + "\n"

    def as_latex_tabular(self, center: bool = True) -> str:
        return render.latex_table(_source(self))

    def __reduce__(self) -> tuple:
        return _EscapingTable, (_source(self),)

    _repr_html_, _repr_latex_ = as_html, as_latex_tabular


def _source(table: SimpleTable) -> Table:
    """Our own table, or the cells of one that the user added."""
    if isinstance(table, _EscapingTable):
        return replace(table.source, title=str(table.title or ""))
    cells = [[cell.format(0).strip() for cell in row] for row in table]
    width = max(map(len, cells), default=0)
    rows = [row + [""] * (width - len(row)) for row in cells]
    has_header = len(rows) > 1 and table[0].datatype == "header"
    return Table(str(table.title or ""), rows[0] if has_header else [], rows[has_header:])


class Document(Summary):
    """A title, findings, tables and notes, as text, HTML, LaTeX or CSV.

    ``tables`` has them all, and some are shown only with ``details``.
    """

    def __init__(
        self,
        title: str,
        tables: Sequence[Table],
        notes: Sequence[str],
        findings: Sequence[str] = (),
        details: bool = False,
    ) -> None:
        super().__init__()
        self.title, self.notes, self.findings = title, list(notes), list(findings)
        self.details = details
        self.tables = [_EscapingTable(table) for table in tables if table.rows]

    @property
    def shown(self) -> list[Table]:
        """The tables that are printed."""
        return [table for table in map(_source, self.tables) if self.details or not table.is_detail]

    def _render(self, renderer: Callable[[render.Page], str]) -> str:
        notes = self.notes + ([self.extra_txt] if self.extra_txt else [])
        return renderer(render.Page(self.title, self.findings, self.shown, notes))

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
        parts = self.title, list(map(_source, self.tables)), self.notes, self.findings
        return Document, (*parts, self.details), {"extra_txt": self.extra_txt}


class ShownAsSummary(ABC):
    """An object that prints, and shows in a notebook, as its summary."""

    @abstractmethod
    def summary(self) -> Document:
        """The object as tables and notes."""

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
