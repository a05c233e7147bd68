"""The section on the computing time of each estimator."""

from dataclasses import dataclass

from simstudy.base.terminal import duration
from simstudy.report.measures.fit_summaries import costs
from simstudy.report.parts import Finding, Part, Table
from simstudy.report.sections.study_view import StudyView

_MAX_OPEN_ROWS = 12


@dataclass(frozen=True)
class SlowestEstimator(Finding):
    estimator: str
    share: float
    """Its share of the computing time, in per cent."""
    total_seconds: float

    def sentence(self) -> str:
        return (
            f"The estimators took {duration(self.total_seconds)} of computing. {self.estimator} took the most, "
            f"{self.share:.0f}%."
        )


def cost(view: StudyView) -> list[Part]:
    if not len(table := costs(view.study)):
        return []
    slowest = SlowestEstimator(table["estimator"][0], table["share_of_time"][0], table["total_seconds"].sum())
    caption = (
        "Each estimator's median time for one sample, and its share of all the time (%). A fit that estimators share "
        "is charged to the first of them."
    )
    return [slowest, Table("costs", caption, table, is_folded=len(table) > _MAX_OPEN_ROWS)]
