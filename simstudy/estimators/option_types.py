"""Options that several families share."""

from typing import Annotated, Literal, TypeAlias

from annotated_types import Predicate

from simstudy.fits import nested
from simstudy.plugins.interface import Role, Spellings


def rising(ends: tuple[float, float]) -> bool:
    return ends[0] <= ends[1]


NONE_SPELLINGS = ((False, "none"), (None, "none"), ("no", "none"))
_EMDI = (*NONE_SPELLINGS, ("box.cox", "box_cox"), ("dual", "dual_power"))
TransformName: TypeAlias = Annotated[
    Literal["none", "log", "log_shift", "box_cox", "dual_power", "square_root", "cube_root"],
    Spellings((*_EMDI, ("log.shift", "log_shift"), ("sqrt", "square_root"))),
]
Interval: TypeAlias = Annotated[tuple[float, float], Predicate(rising)]
Weighting: TypeAlias = Annotated[nested.Weighting, Spellings(NONE_SPELLINGS)]
NumericColumns: TypeAlias = Annotated[tuple[str, ...], Role("numeric columns")]
