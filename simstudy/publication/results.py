"""The results of `estimate`, for use from Python."""

from dataclasses import dataclass
from functools import cached_property
from html import escape

from simstudy.publication import page as survey_page
from simstudy.publication.disclosure_findings import disclosure_findings
from simstudy.publication.release import for_release
from simstudy.publication.survey_output import SurveyOutput
from simstudy.report.output.files import table_html
from simstudy.report.output.reported import Reported
from simstudy.report.parts import Page, Table


@dataclass(frozen=True, repr=False)
class SurveyResults(SurveyOutput, Reported):
    """The estimates from a real survey, with their precision and diagnostics, as `estimate` returns them.

    The tables are pandas DataFrames. With several variables or breakdowns, they also have columns that name those. In a
    notebook, the object displays its main tables. `figure` returns one of the report's figures.

    With `report.confidential`, the display, `tables` and `figure` hide the confidential cells. The other attributes
    keep every value, and `estimates` gains the column `confidential`.

    Attributes:
        estimates: Each estimator's estimate for each indicator and domain, with `mse`, `cv` (in per cent), the
            confidence limits `lower` and `upper`, `sample_size` and `population_size`.
        parameters: The parameters that each estimator reported, such as its model's coefficients.
        events: The warnings and failures of each estimator.
        direct: The design-weighted direct estimates, with their variances.
        checks: The tests of each estimator's estimates against the sample.
        coverage: A sentence that says how many units and domains are in the sample.
        tables: The report's tables, by name.
        figure_names: The names of the report's figures.
        about: A description of the survey, with its sizes, the notes on its data, and the resolved config.
        suppression_input: With `report.confidential`, the table for a program that does secondary suppression.

    Example:
        Compare the GREG estimates with the direct estimates.

            >>> import pandas as pd
            >>> import simstudy
            >>> register = pd.DataFrame({"id": range(6), "region": list("AAABBB"), "x": range(1, 7)})
            >>> survey = pd.DataFrame({"id": [0, 1, 3, 4], "region": list("AABB"), "y": [2, 4, 8, 10], "weight": 1.5})
            >>> config = {
            ...     "population": {"file": register, "id": "id", "domain": "region", "response": "y"},
            ...     "sample": {"file": survey, "weights": "weight"},
            ...     "estimators": [{"method": "greg", "model": "x"}],
            ... }
            >>> results = simstudy.estimate(config, jobs=1)
            >>> results.estimates.set_index("domain")["estimate"].round(1).to_dict()
            {'A': 12.0, 'B': 30.0}
            >>> results.direct.set_index("domain")["direct"].round(1).to_dict()
            {'A': 9.0, 'B': 27.0}
    """

    @cached_property
    def page(self) -> Page:
        """The content of the survey's report: its sections, with their text, tables and figures."""
        return survey_page.survey_page(self)

    def _repr_html_(self) -> str:
        shown = [part for part in self.page.sections[0].parts if isinstance(part, Table) and not part.is_folded]
        notices = "".join(f"<p>{escape(str(finding))}</p>" for finding in disclosure_findings(self))
        tables = "".join(map(table_html, shown)) or for_release(self).estimates.to_html(index=False, max_rows=60)
        return notices + tables

    @property
    def coverage(self) -> str:
        """A sentence that says how many units and domains are in the sample. It is not about intervals."""
        return survey_page.coverage(self.about)

    def model_tables(self) -> list[Table]:
        """Return the report's tables that summarise the fitted models: variances, residuals and coefficients."""
        return survey_page.model_tables(self.parameters)
