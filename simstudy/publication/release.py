"""Removing confidential cells, and the values of single units, from the results that are shown to readers.

The page, its tables and figures, the laid-out workbook, the notebook and the terminal are all made from what
`for_release` returns, so none of them can show what it has removed.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import PurePath
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from simstudy.base.masking import without_numbers
from simstudy.config.schema import DOMAIN
from simstudy.publication.disclosure_findings import continuous_breakdowns
from simstudy.publication.survey_output import SurveyOutput

Output = TypeVar("Output", bound=SurveyOutput)

_SHOWN_WHEN_HIDDEN = ("estimator", "domain", "indicator", "variable", "breakdown", "population_size", "confidential")
"""The columns of the estimates that keep their value in a confidential row. All others are emptied."""
_SHOWN_CHECKS = ("estimator", "indicator", "domains", "overlap", "total_gap", "contradicted", "alarm", "variable")
"""The columns of the checks that are released. A hidden estimate could be solved from the other statistics."""


def for_release(results: Output) -> Output:
    """Return the results without what `report.confidential` hides, or unchanged if the config lacks that key.

    The models' parameters are removed too, because a coefficient or a shift can be the value of one unit.
    """
    if results.options.confidential is None:
        return results
    is_kept = ~results.layout.rows["breakdown"].isin([found.breakdown for found in continuous_breakdowns(results)])
    estimates, rows = (table[is_kept].reset_index(drop=True) for table in (results.estimates, results.layout.rows))
    is_hidden = estimates["confidential"] != ""
    emptied = {str(name): estimates[name].mask(is_hidden) for name in estimates if name not in _SHOWN_WHEN_HIDDEN}
    # The reason is left out, because it would tell the reader how large the largest contribution is.
    estimates = estimates.assign(**emptied, confidential=np.where(is_hidden, "hidden", ""))
    return replace(
        results,
        estimates=estimates,
        layout=replace(results.layout, rows=rows.assign(is_doubted=rows["is_doubted"] & ~is_hidden)),
        direct=_released_direct(results.direct, estimates[is_hidden & (rows["breakdown"] == DOMAIN)]),
        parameters=results.parameters.iloc[:0],
        events=results.events.assign(message=results.events["message"].map(without_numbers)),
        checks=results.checks.filter(_SHOWN_CHECKS),
        diagnosis=[],
        about=_released_description(results.about),
        suppression_input=None,
    )


def _released_direct(direct: pd.DataFrame, hidden: pd.DataFrame) -> pd.DataFrame:
    """Return the direct totals and means of the domains that are not in `hidden`.

    Other indicators are left out, because their direct estimates were not tested and may be the value of one unit.
    """
    keys = [name for name in ("domain", "indicator", "variable") if name in direct]
    is_hidden = pd.MultiIndex.from_frame(direct[keys]).isin(pd.MultiIndex.from_frame(hidden[keys]))
    return direct[~is_hidden & direct["indicator"].isin(["total", "mean"])]


def _released_description(about: Mapping[str, Any]) -> dict[str, Any]:
    """Return the description of the survey without the summaries of its columns, and without numbers in its notes."""
    thresholds = about["thresholds"]
    if "threshold" not in about["config"]:  # the default is 60% of the median, which is one unit's value
        thresholds = {name: float(f"{value:.3g}") for name, value in thresholds.items()}
    return {
        **about,
        "population": {},
        "sample": {},
        "notes": [without_numbers(_without_folders(note, about["config"])) for note in about["notes"]],
        "thresholds": thresholds,
        "threshold": next(iter(thresholds.values())),
    }


def _without_folders(note: str, config: Mapping[str, Any]) -> str:
    """Return the note with only the names of the input files, because their folders are the office's own business."""
    for block in ("population", "sample"):
        path = str(config.get(block, {}).get("file", ""))
        note = note.replace(path, PurePath(path).name) if path else note
    return note
