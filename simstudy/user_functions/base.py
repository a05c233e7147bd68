"""What a study can do with a user's function, whichever language it is written in."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from simstudy.base.arrays import Array
from simstudy.base.user_code import Signature
from simstudy.errors import listing
from simstudy.population.frame import Frame

ONLY_COLUMN = ""
"""The name under which a result is returned if it is one vector, and not a table."""


class FunctionError(Exception):
    """A user's function raised an error, or returned something that is not a table or a vector."""


@dataclass(frozen=True, eq=False)
class UserFunction(ABC):
    """A user's function with its options. It can be pickled, and then runs the code that this process loaded."""

    name: str
    options: dict[str, Any]
    signature: Signature

    first_row: ClassVar[int]
    """The number of a table's first row in the function's language."""

    @property
    @abstractmethod
    def definition(self) -> object:
        """A description of the code and the options, for the fingerprint of stored results."""

    @property
    def script(self) -> Path | None:
        """The path of the R script, whose other files a run records. It is None for a function in Python."""
        return None

    @abstractmethod
    def on_population(
        self, frame: Frame, columns: Sequence[str], rng: np.random.Generator, offered: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Call the function with a population, and return its result as columns by name.

        In R it gets the frame's `columns` as a data frame, and `rng` seeds R. In Python it gets the frame and `rng`.
        It also gets those of the `offered` arguments that it names. Raises `FunctionError` if it fails.
        """

    @abstractmethod
    def on_arrays(self, arrays: Mapping[str, Array], offered: Mapping[str, Any]) -> float:
        """Call the function with `arrays` as its first arguments, and return the one number that it gives."""

    def positions(self, frame: Frame) -> Array | None:
        """Return the frame's position of each row that the function gets, or None if the order is the frame's."""
        return None

    def asks_for(self, name: str) -> bool:
        """Whether the function is to get the argument of this name that simstudy offers, such as `replicate`."""
        return name in self.signature.names and name not in self.options

    def arguments(self, offered: Mapping[str, Any]) -> dict[str, Any]:
        """Return the named arguments of a call: the options, and those of `offered` that the function names."""
        return {name: value for name, value in offered.items() if self.asks_for(name)} | self.options

    def unknown_option(self) -> str | None:
        """Return a message if the function has no parameter for one of its options."""
        names = self.signature.names
        unknown = [option for option in self.options if not any(self._matches(option, name) for name in names)]
        if unknown and not self.signature.takes_any:
            return f"'{self.name}' has no parameter `{unknown[0]}`, only {listing(names, 10) or 'none at all'}"
        return None

    def unfilled_parameter(self, leading: int, offered: Collection[str]) -> str | None:
        """Return a required parameter that gets no value, after the `leading` ones, the options and the `offered`."""
        filled = {*self.signature.names[:leading], *offered, *self.options}
        return next((name for name in self.signature.required if name not in filled), None)

    def population_problem(self, offered: Collection[str]) -> str | None:
        """Return why `on_population` cannot call the function with these `offered` arguments, or None if it can."""
        leading = ["the population"] if self.script else ["the frame", "a random generator"]
        rule = f"the function must take {', '.join(leading)} and then its options"
        if not self.signature.takes_leading(len(leading)):
            return rule
        unfilled = self.unfilled_parameter(len(leading), offered)
        problem = self.unknown_option() or (unfilled and f"nothing gives its parameter `{unfilled}`")
        return f"{rule}: {problem}" if problem else None

    def _matches(self, option: str, parameter: str) -> bool:
        return option == parameter
