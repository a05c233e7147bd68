"""Types of the options that several families of estimators share."""

from typing import Annotated, Any, Literal, TypeAlias

from annotated_types import Predicate

from simstudy.fits import nested_error
from simstudy.plugins.interface import OnlyWith, Role, Spellings


def rising(ends: tuple[float, float]) -> bool:
    """Whether an interval's lower end is at most its upper end."""
    return ends[0] <= ends[1]


MODEL_BOOTSTRAPS = ("parametric_bootstrap", "wild_bootstrap")
"""The MSE estimators that a method can offer if its `Estimate.model` is a `UnitModel`."""

NONE_SPELLINGS = ((False, "none"), (None, "none"), ("no", "none"))
"""Other ways to write "none" in a config. YAML reads an unquoted `no` as false."""
_EMDI_SPELLINGS = (*NONE_SPELLINGS, ("box.cox", "box_cox"), ("dual", "dual_power"))
TransformName: TypeAlias = Annotated[
    Literal["none", "log", "log_shift", "box_cox", "dual_power", "square_root", "cube_root"],
    Spellings((*_EMDI_SPELLINGS, ("log.shift", "log_shift"), ("sqrt", "square_root"))),
]
WITH_LAMBDA = OnlyWith("transform", ("log_shift", "box_cox", "dual_power"))
Interval: TypeAlias = Annotated[tuple[float, float], Predicate(rising), WITH_LAMBDA]
Shift: TypeAlias = Annotated[float, OnlyWith("transform", ("log", "box_cox", "dual_power", "square_root", "cube_root"))]
Weighting: TypeAlias = Annotated[nested_error.Weighting, Spellings(NONE_SPELLINGS)]
VarianceShift: TypeAlias = Annotated[float, OnlyWith("variance_with")]
NumericColumns: TypeAlias = Annotated[tuple[str, ...], Role("numeric columns")]
Levels: TypeAlias = Annotated[tuple[str, ...], Role("levels")]
"""Columns that define a second level: their cells lie inside the domains, or are groups of domains."""
DomainGroups: TypeAlias = Annotated[tuple[str, ...], Role("domain groups")]
"""Columns whose cells are groups of whole domains."""
Figures: TypeAlias = Annotated[Any, Role("figures")]
"""A file of published values, named in the config. The method receives, for each indicator, (group, value) pairs."""
