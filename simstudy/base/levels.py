"""The order in which a data file lists the levels of a factor."""

from collections.abc import Sequence
from typing import NamedTuple


class Levels(NamedTuple):
    """The levels of a factor, in the file's order.

    simstudy itself numbers groups in the natural order of their labels, so that a file's format changes no result. The
    file's order is applied only where data leave it: in R, and in published tables.
    """

    labels: tuple[str, ...]
    is_ordered: bool = False

    @property
    def is_alphabetical(self) -> bool:
        """Whether the order is only the default of R or pandas, and so says nothing."""
        defaults = sorted(self.labels), sorted(self.labels, key=str.casefold)
        return not self.is_ordered and list(self.labels) in defaults

    def arranged(self, labels: Sequence[str], keeps_unused: bool = False) -> tuple[str, ...]:
        """Put `labels` in the order of the levels, with any others last. `keeps_unused` adds the other levels too."""
        present = set(labels)
        return tuple(dict.fromkeys([*(label for label in self.labels if keeps_unused or label in present), *labels]))
