"""What a study comes to, in words for a reader who is no statistician."""

import numpy as np

from simstudy.report.measures.performance import Performance
from simstudy.report.wording.verdicts import advised

_USUAL_TARGET = 10.0
_NOTABLE_BIAS = 1.0


def advice(performance: Performance) -> list[str]:
    """Which estimator; how wrong it will be; where it is good enough; and what it gains."""
    if (name := advised(performance)) is None:
        return []
    study, comparison = performance.study, performance.comparison
    rrmse, baseline = comparison.domain_rrmse(name), study.manifest["baseline"]
    worst, count = int(np.nanargmax(rrmse)), len(study.domains)
    sentences = [
        f"Use {name} for the {performance.indicator}.",
        f"In a typical domain its estimate will be off by about {_percent(np.nanmedian(rrmse))}. In its worst domain, "
        f"{study.domains['domain'][worst]}, it will be off by about {_percent(rrmse[worst])}.",
    ]
    for target in study.manifest["config"]["report"].get("target_rrmse") or [_USUAL_TARGET]:
        sentence = f"{(rrmse <= target).sum():,} of the {count:,} domains have an error (RRMSE) of {target:g}% or less."
        if name != baseline:
            sentence += f" With {baseline}, {(comparison.domain_rrmse(baseline) <= target).sum():,} do."
        sentences.append(sentence)
    rows = performance.ranking.set_index("estimator")
    own, other = rows["mean_rrmse"][name], rows["mean_rrmse"][baseline]
    if name != baseline and other > 0 and baseline in comparison.ranked:
        change = f"{abs(1 - own / other):.0%} {'less' if own <= other else 'more'}"
        sentences.append(f"Its average error is {_percent(own)}, against {_percent(other)} for {baseline}: {change}.")
    if "grand_total_bias" in rows and abs(bias := rows["grand_total_bias"][name]) >= _NOTABLE_BIAS:
        sentences.append(
            f"The price is that the sum of its domains is on average {_percent(abs(bias))} too "
            f"{'low' if bias < 0 else 'high'}."
        )
    if study.population_count:
        sentences.append("These figures are estimated from one sample. A domain with a small sample can be much worse.")
    if study.replicates < 50 or study.is_partial:
        sentences.append(f"This advice is provisional: it rests on only {study.replicates:,} samples.")
    return sentences


def _percent(value: float) -> str:
    return f"{value:,.0f}%" if value >= 10 else f"{value:.1f}%"
