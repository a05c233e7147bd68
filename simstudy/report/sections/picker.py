"""The numbers behind the page's picker, with which a reader sets estimators side by side in one domain."""

import numpy as np

from simstudy.report.measures.metrics import percent_factors
from simstudy.report.measures.performance import Performance
from simstudy.report.parts import Part, Picker
from simstudy.report.sections.study_view import StudyView

_MOST_CELLS = 50_000
"""Estimators times domains, which keeps the page under a few megabytes."""
_SHARES = (0.05, 0.25, 0.5, 0.75, 0.95)


def pickers(view: StudyView) -> list[Part]:
    return [_picker(indicator.performance, indicator.of) for indicator in view.indicators]


def _picker(performance: Performance, of: str) -> Picker:
    domains = performance.study.domains
    twins = performance.comparison.twins
    ranked = performance.ranking["estimator"].tolist()
    baseline = performance.study.about.baseline
    best = [name for name in ranked if name != baseline][: max(_MOST_CELLS // len(domains), 2) - 1]
    names = [name for name in ranked if name in (baseline, *best)]
    distinct = [name for name in names if name not in twins]
    estimators = []
    chosen = {*distinct[:2], baseline}
    for name in names:
        relative = np.sort(performance.errors[name] * percent_factors(performance.truth), axis=0)
        last = np.maximum((~np.isnan(relative)).sum(axis=0) - 1, 0)
        quantiles = np.take_along_axis(relative, np.rint(np.outer(_SHARES, last)).astype(int), axis=0)
        figures = np.vstack(
            [quantiles, *(performance.wide(measure).loc[name] for measure in ("relative_bias", "rrmse"))]
        )
        rows = [[round(value, 2) if np.isfinite(value) else None for value in row] for row in figures.T.tolist()]
        estimators.append({"name": name, "repeats": twins.get(name), "chosen": name in chosen, "domains": rows})
    caption = (
        "Pick a domain and some estimators. Each box holds the middle half of the errors, in per cent of the true "
        f"value, and its line reaches from the 5th to the 95th percentile.{of}"
    )
    if len(names) < len(ranked):
        caption += (
            f" With so many domains, the page holds only the baseline and the best {len(best):,} of the other "
            f"{len(ranked) - 1:,} estimators. tables/performance.csv has them all."
        )
    labels = [
        domain if np.isnan(size) else f"{domain} ({size:,.0f} sampled)"
        for domain, size in zip(domains["domain"], domains["sample_size"], strict=True)
    ]
    return Picker(caption, {"domains": labels, "estimators": estimators})
