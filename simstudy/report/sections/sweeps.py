"""The section that plots an estimator's mean RRMSE against the option that its `sweep` varies."""

from functools import partial
from typing import Any

import pandas as pd

from simstudy.report.figures import performance as figures
from simstudy.report.measures.performance import Performance
from simstudy.report.parts import Chart, Part, file_stem
from simstudy.report.sections.study_view import StudyView
from simstudy.store.records import StoredEstimator


def sweeps(view: StudyView) -> list[Part]:
    families: dict[tuple[str, ...], list[StoredEstimator]] = {}
    for estimator in view.study.about.estimators:
        if estimator.swept:
            families.setdefault((estimator.family, *estimator.swept), []).append(estimator)
    charts: list[Part] = []
    for indicator in view.indicators:
        for number, ((family, *options), members) in enumerate(families.items(), 1):
            option = max(options, key=lambda key: len({str(member.swept[key]) for member in members}))
            table = pd.DataFrame([_point(indicator.performance, member, option) for member in members])
            caption = (
                f"The RRMSE of {family}, averaged over the domains, against its option {option}. The bars are 95% "
                f"Monte Carlo intervals.{indicator.of}"
            )
            draw = partial(figures.sweep_curves, option, "Mean RRMSE (%)", {"": table})
            charts.append(Chart(f"sweep_{number}_{file_stem(option)}{indicator.suffix}", caption, draw))
    return charts


def _point(performance: Performance, estimator: StoredEstimator, option: str) -> dict[str, Any]:
    """Return one point of a curve. The values of the other swept options say which line it lies on."""
    mean = performance.mean(estimator.name)
    value = estimator.swept[option]
    line = ", ".join(f"{key} = {other}" for key, other in estimator.swept.items() if key != option)
    value = value if isinstance(value, int | float) else str(value)
    return {"value": value, "mean": float(mean.value), "mcse": float(mean.mcse), "line": line}
