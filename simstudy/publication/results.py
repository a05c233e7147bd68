"""The results of `estimate`, for use from Python."""

from dataclasses import dataclass
from functools import cached_property

from simstudy.publication import page as survey_page
from simstudy.publication.survey_output import SurveyOutput
from simstudy.report.output.files import table_html
from simstudy.report.output.reported import Reported
from simstudy.report.parts import Page, Table


@dataclass(frozen=True, repr=False)
class SurveyResults(SurveyOutput, Reported):
    """What `estimate` found."""

    @cached_property
    def page(self) -> Page:
        return survey_page.survey_page(self)

    def _repr_html_(self) -> str:
        shown = [part for part in self.page.sections[0].parts if isinstance(part, Table) and not part.is_folded]
        return "".join(map(table_html, shown)) or self.estimates.to_html(index=False, max_rows=60)

    @property
    def coverage(self) -> str:
        return survey_page.coverage(self.about)

    def model_tables(self) -> list[Table]:
        return survey_page.model_tables(self.parameters)
