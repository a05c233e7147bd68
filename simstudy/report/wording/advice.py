"""What a study comes to, in words for a reader who is no statistician."""

import numpy as np

from simstudy.base.arrays import Array
from simstudy.report.measures.performance import Performance
from simstudy.report.measures.ranking import critical_value
from simstudy.report.wording.names import indicator_in_words
from simstudy.report.wording.study_kinds import standpoint_of
from simstudy.store.reader import StoredStudy

_USUAL_TARGET = 10.0
_NOTABLE_BIAS = 1.0
"""The bias of the grand total (%) from which the advice mentions it, unless it may be chance."""
FEW_REPLICATES = 50


def advice(performance: Performance) -> list[str]:
    """Which estimator; how wrong it will be; where it is good enough; and what it gains."""
    study, comparison = performance.study, performance.comparison
    standpoint = standpoint_of(study.about)
    if (name := standpoint.advised(performance)) is None:
        return []
    baseline = study.about.baseline
    rrmse = comparison.domain_rrmse(name)
    worst = int(np.nanargmax(rrmse))
    count = len(study.domains)
    sentences = [
        f"Use {name} for the {indicator_in_words(performance.indicator)}.",
        f"In a typical domain its estimate will be off by about {_percent(np.nanmedian(rrmse))}. In its worst domain, "
        f"{study.domains['domain'][worst]}, it will be off by about {_percent(rrmse[worst])}.",
    ]
    for target in study.about.report.target_rrmse or [_USUAL_TARGET]:
        reached = _count(rrmse <= target)
        sentence = f"Its error (RRMSE) is {target:g}% or less in {reached} of the {count:,} domains"
        if name != baseline:
            theirs = _count(comparison.domain_rrmse(baseline) <= target)
            sentence += f", as with {baseline}" if theirs == reached else f", and that of {baseline} in {theirs}"
        sentences.append(f"{sentence}.")
    rows = performance.ranking.set_index("estimator")
    own, other = rows["mean_rrmse"][name], rows["mean_rrmse"][baseline]
    if name != baseline and other > 0 and baseline in comparison.ranked:
        change = f"{abs(1 - own / other):.0%} {'less' if own <= other else 'more'}"
        sentences.append(f"Its average error is {_percent(own)}, against {_percent(other)} for {baseline}: {change}.")
    bias = performance.grand_total_bias(name)
    if bias and abs(bias.value[0]) >= max(_NOTABLE_BIAS, critical_value(1, study.replicates) * bias.mcse[0]):
        sentences.append(
            f"The price is that the sum of its domains is on average {_percent(abs(bias.value[0]))} too "
            f"{'low' if bias.value[0] < 0 else 'high'}."
        )
    return sentences + caveats(study)


def caveats(study: StoredStudy) -> list[str]:
    sentences = list(standpoint_of(study.about).caveats)
    if study.replicates < FEW_REPLICATES or study.is_partial:
        sentences.append(f"This advice is provisional: it rests on only {study.replicates:,} samples.")
    return sentences


def _count(holds: Array) -> str:
    return "all" if holds.all() else f"{holds.sum():,}" if holds.any() else "none"


def _percent(value: float) -> str:
    return f"{value:,.0f}%" if value >= 10 else f"{value:.1f}%"
