"""A user's function in R."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.base.arrays import Array
from simstudy.errors import FitError
from simstudy.population.frame import Frame
from simstudy.r_bridge.data_frames import population_in_r, row_order
from simstudy.r_bridge.script import Script
from simstudy.r_bridge.session import Answer, session
from simstudy.user_functions.base import FunctionError, UserFunction
from simstudy.user_functions.files import with_file_hashes


@dataclass(frozen=True, eq=False)
class RFunction(UserFunction):
    source: Script
    timeout: float
    """The time limit for one call, in seconds."""

    first_row = 1

    @staticmethod
    def load(script: Script, name: str, options: Mapping[str, Any], timeout: float) -> "RFunction":
        """Have R source the script and find the function. Raises `FunctionError` if either fails."""
        try:
            return RFunction(name, dict(options), session(script, timeout).signature(name), script, timeout)
        except (FitError, OSError) as error:
            raise FunctionError(f"R cannot use {script}: {str(error).strip().rstrip('.')}") from None

    @property
    def definition(self) -> object:
        return [self.source.content_hash, self.name, sorted(with_file_hashes(self.options).items())]

    @property
    def script(self) -> Path:
        return self.source.path

    def call(self, data: Mapping[str, Any], offered: Mapping[str, Any], rng: np.random.Generator | None) -> Answer:
        """Call the function with `data` as its first arguments. R's seed is drawn from `rng`, or is 1 without it."""
        seed = int(rng.integers(2**31 - 1)) if rng else 1
        return session(self.source, self.timeout).call(
            self.name, data, self.arguments(offered), seed=seed, timeout=self.timeout
        )

    def on_population(
        self, frame: Frame, columns: Sequence[str], rng: np.random.Generator, offered: Mapping[str, Any]
    ) -> dict[str, Any]:
        return self._checked_call({"population": population_in_r(frame, columns)}, offered, rng).columns

    def on_arrays(self, arrays: Mapping[str, Array], offered: Mapping[str, Any]) -> float:
        values = list(self._checked_call(arrays, offered, None).columns.values())
        if len(values) != 1 or len(values[0]) != 1 or not isinstance(values[0], np.ndarray):
            raise FunctionError("R: the function must return one number")
        return float(values[0][0])

    def positions(self, frame: Frame) -> Array | None:
        return row_order(frame)

    def _checked_call(
        self, data: Mapping[str, Any], offered: Mapping[str, Any], rng: np.random.Generator | None
    ) -> Answer:
        try:
            answer = self.call(data, offered, rng)
        except (FitError, OSError) as error:
            raise FunctionError(str(error)) from None
        if answer.error is not None:
            raise FunctionError(f"R: {answer.error.strip()}")
        return answer

    def _matches(self, option: str, parameter: str) -> bool:
        return parameter.startswith(option)  # R matches the start of a name too
