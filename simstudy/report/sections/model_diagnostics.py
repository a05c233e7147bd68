"""The section with diagnostic plots of the fitted mixed models."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from simstudy.report.figures.model_checks import model_checks
from simstudy.report.parts import Chart, Part
from simstudy.report.sections.study_view import StudyView


def model_diagnostics(view: StudyView) -> list[Part]:
    study = view.study
    config = study.about.report.diagnostics
    if config is None or not (study.folder / "diagnostics" / "units.parquet").exists():
        return []
    tables = [study.table(f"diagnostics/{name}") for name in ("units", "effects", "profile")]
    return diagnostic_charts(tables, f", fitted to replicate {config.replicate}")


def diagnostic_charts(tables: Sequence[pd.DataFrame], of: str = "") -> list[Part]:
    """From the units, effects and profile of a diagnosis."""
    return [
        Chart(
            f"diagnostics_{number}",
            f"Diagnostic plots for the mixed model of {name}{of}.",
            partial(model_checks, *(table[table["estimator"] == name] for table in tables)),
        )
        for number, name in enumerate(tables[0]["estimator"].unique(), 1)
    ]
