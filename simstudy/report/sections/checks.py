"""Sections that check what a study's ranking takes on trust: the MSE estimators and the models."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from simstudy.report.figures import distributions
from simstudy.report.figures.model_checks import model_checks
from simstudy.report.measures.mse_quality import MseQuality
from simstudy.report.parts import Chart, Part, Table
from simstudy.store.reader import StoredStudy

_MOST_PANELS = 12
_MOST_BOXES = 200
RELATIVE = {
    "mse": ("Estimated / empirical MSE", 1.0),
    "variance": ("Estimated / empirical variance", 1.0),
    "bias": ("Estimated bias (% of truth)", 0.0),
}


def mse_parts(qualities: Sequence[tuple[str, str, MseQuality]]) -> list[Part]:
    """Each item has the suffix for its files, the sentence that names its indicator, and its figures."""
    parts: list[Part] = []
    for suffix, of, quality in qualities:
        names = [name for name, mse in quality.estimates.items() if not np.isnan(mse).all()][:_MOST_PANELS]
        caption = (
            "MSE estimators, averaged over the domains: root mean estimated MSE over empirical RMSE, coverage (%), "
            f"width and score (% of the truth; lower is better) of {100 * quality.level:g}% intervals, "
            f"the same ratio for a bootstrap's variance alone, and the number of negative estimates.{of}"
        )
        by_domain = {name: quality.by_domain[quality.by_domain["estimator"] == name] for name in names}
        parts.append(Table(f"summary_mse{suffix}", caption, quality.summary()))
        if not names:
            continue
        parts += [
            Chart(
                f"mse_against_empirical{suffix}",
                f"Mean estimated against empirical MSE, a dot for each domain.{of}",
                partial(distributions.estimated_against_empirical, by_domain),
            ),
            mse_boxes(f"mse_boxes{suffix}", f"MSE estimates in each domain.{of}", quality, names, "mse"),
        ]
        if resampled := [name for name in names if quality.bootstrap(name, "bias")]:
            for column in ("variance", "bias"):
                caption = f"The bootstrap's {column} alone, by number of draws.{of}"
                parts.append(
                    mse_boxes(f"bootstrap_{column}{suffix}", caption, quality, resampled, column, by_draws=True)
                )
    if qualities:
        everything = pd.concat([quality.by_domain for _, _, quality in qualities])
        parts.append(Table("mse_quality", "These figures by domain.", everything, is_detail=True))
    return parts


def mse_boxes(
    name: str, caption: str, quality: MseQuality, estimators: Sequence[str], column: str, by_draws: bool = False
) -> Chart:
    tables = {}
    for estimator in estimators:
        stages = quality.relative(estimator, column)
        kept = sorted(stages) if by_draws else [max(stages)]
        if len(kept) * stages[kept[0]].shape[1] > _MOST_BOXES:
            kept = sorted({kept[0], kept[-1]})
        tables[estimator] = {f"{draws} draws": stages[draws].dropna(how="all") for draws in kept}
    return Chart(name, f"{caption} {distributions.BOX}", partial(distributions.boxes, tables, *RELATIVE[column]))


def stored_diagnostics(study: StoredStudy) -> list[Part]:
    config = study.about.report.diagnostics
    if config is None or not (study.folder / "diagnostics" / "units.parquet").exists():
        return []
    tables = [study.table(f"diagnostics/{name}") for name in ("units", "effects", "profile")]
    return diagnostic_charts(tables, f", fitted to replicate {config['replicate']}")


def diagnostic_charts(tables: Sequence[pd.DataFrame], of: str = "") -> list[Part]:
    """From the units, effects and profile of a diagnosis."""
    return [
        Chart(
            f"diagnostics_{number}",
            f"The model of {name}{of}.",
            partial(model_checks, *(table[table["estimator"] == name] for table in tables)),
        )
        for number, name in enumerate(tables[0]["estimator"].unique(), 1)
    ]
