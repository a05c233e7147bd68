"""What was read of a data file, as tables."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from simstudy.report.parts import Table

_FIGURES = ("least", "median", "largest")


def reading_tables(summary: Mapping[str, Any], role: str) -> list[Table]:
    """Results stored by the first release have no such summary."""
    if "columns" not in summary:
        return []
    columns = pd.DataFrame(summary["columns"], columns=["column", "kind", "gaps", *_FIGURES, "levels"])
    columns = columns.astype(dict.fromkeys(_FIGURES, float)).fillna({"levels": ""})
    steps = pd.DataFrame(summary["steps"]).set_axis(["step", "rows_removed", "rows_left"], axis=1)
    caption = f"The {role}'s columns that the study uses, as they were read. Gaps are counted before `missing`."
    return [
        Table(f"{role}_columns", caption, columns, significant=_FIGURES),
        Table(f"{role}_rows", f"The {role}'s rows after each step.", steps, is_folded=len(steps) == 1),
    ]
