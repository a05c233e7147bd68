"""What an estimator can report about the adjustments that it made to its model's predictions."""

from collections.abc import Callable
from dataclasses import dataclass

from simstudy.base.arrays import Array
from simstudy.models.robust.margins import MarginCorrection
from simstudy.sample.context import Event


@dataclass(frozen=True, eq=False)
class Adjustments:
    """An estimator's correction of the breakdowns, and the domains in which its model does not describe the sample."""

    margins: Callable[[], MarginCorrection | None]
    """Returns the correction of the breakdowns that cut across the domains, or None if nothing is corrected."""
    misfits: Callable[[], list[tuple[Event, Array]]]
    """Returns each reason to distrust some domains, as a warning and a boolean mask of those domains."""
