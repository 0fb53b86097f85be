"""Which of a rule's terms code one category, so that a tree can ask about its labels."""

from dataclasses import dataclass

from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Category:
    """The design's ``factor``, whose labels have the rows of ``coding`` in these ``columns``."""

    factor: int
    columns: tuple[int, ...]
    coding: NDArray
    is_ordered: bool = False

    def __len__(self) -> int:
        return len(self.coding)

    def __call__(self, x: NDArray) -> NDArray:
        """The number of each row's label. A gap that was filled in gets the nearest."""
        return self.nearest(x[:, self.columns])

    def nearest(self, coded: NDArray) -> NDArray:
        """The same, from the category's own columns."""
        return (2 * coded @ self.coding.T - (self.coding**2).sum(axis=1)).argmax(axis=1)
