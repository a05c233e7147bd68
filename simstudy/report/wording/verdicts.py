"""The ranking in sentences."""

from simstudy.errors import listing
from simstudy.report.measures.performance import Performance
from simstudy.report.measures.ranking import SLIGHT, TIED, TOO_FEW

RECOMMENDED = "robust_ratio"
GAIN_TO_SWITCH = 0.25
"""By how much an estimator must beat the recommended one on built populations; see docs/validation.md."""


def verdict_sentences(performance: Performance) -> list[str]:
    return [
        _winner(performance),
        *_advice_from_one_sample(performance),
        *_cautions(performance),
        *_left_out(performance),
    ]


def _winner(performance: Performance) -> str:
    ranking = performance.ranking
    if not (ranking["verdict"] == "best").any():
        return f"No estimator has an RRMSE for the {performance.indicator}."
    best = ranking[ranking["verdict"] == "best"].iloc[0]
    sentence = (
        f"{best['estimator']} has the lowest mean RRMSE for the {performance.indicator}: {best['mean_rrmse']:.2f}%."
    )
    is_twin = ranking["estimator"].isin(performance.comparison.twins)
    if len(ties := ranking.loc[(ranking["verdict"] == TIED) & ~is_twin, "estimator"]):
        why = f"At {performance.study.replicates:,} replicates"
        why = "Given how the built populations differ" if performance.study.population_count else why
        sentence += f" {why}, {listing(ties, 8)} cannot be told from it."
    elif (ranking["verdict"] == "worse").any():
        sentence += " Every different estimator in the ranking is worse by more than chance."
    return sentence


def advised(performance: Performance) -> str | None:
    """The best. But taking the apparent winner on built populations does worse than keeping a good default."""
    default = _default(performance) if performance.study.population_count else None
    return default[0] if default and not default[2] else performance.comparison.best


def _default(performance: Performance) -> tuple[str, float, bool] | None:
    """The recommended estimator's name, the share of its error that the best one saves, and whether to leave it."""
    own = [item["name"] for item in performance.study.manifest["estimators"] if item["method"] == RECOMMENDED]
    rows = performance.ranking[performance.ranking["estimator"].isin(set(own) & set(performance.comparison.ranked))]
    if rows.empty:
        return None
    row = rows.iloc[0]
    gain = row["gap_to_best"] / row["mean_rrmse"] if row["gap_to_best"] else 0.0
    return row["estimator"], gain, row["verdict"] == "worse" and gain >= GAIN_TO_SWITCH


def _advice_from_one_sample(performance: Performance) -> list[str]:
    if not performance.study.population_count or (best := performance.comparison.best) is None:
        return []
    if not (default := _default(performance)):
        return [
            f"Do not take that winner on trust. Add the recommended `{RECOMMENDED}`, and see if it is clearly beaten."
        ]
    name, gain, is_beaten = default
    if is_beaten:
        return [f"Advice: use {best}. Its error is {gain:.0%} below that of the recommended {name}, and reliably so."]
    lead = f" The lead of {best}, {gain:.0%}, is no reason to leave it:" if gain else ""
    lead += f" it takes {GAIN_TO_SWITCH:.0%}, in nearly every population." if gain else ""
    return [f"Advice: keep to the recommended {name}.{lead}"]


def _cautions(performance: Performance) -> list[str]:
    comparison, domains, sentences = performance.comparison, performance.study.domains, []
    means = performance.ranking.set_index("estimator")["mean_rrmse"]
    if slight := comparison.slight_gaps:
        shown = listing(f"{name} ({means[name]:.2f})" for name in slight)
        sentences.append(
            f"The gap to {shown} is real, but too small to matter: under {SLIGHT:.0%} of the best one's error. "
            "Choose among these on other grounds, such as bias or simplicity."
        )
    dominated = [(name, found) for name in means.index if (found := comparison.dominant_domain(name))]
    for name, (place, rrmse, without) in dominated[:3]:
        sentences.append(
            f"One domain dominates the mean of {name}: {domains['domain'][place]}, with "
            f"{domains['population_size'][place]:,} units, is at {rrmse:,.0f}%. "
            f"Without it the mean is {without:.2f}%, not {means[name]:.2f}%."
        )
    if dominated[3:]:
        sentences.append(f"So does one for {listing(name for name, _ in dominated[3:])}.")
    if twins := comparison.twins:
        sentences.append(f"The same numbers stand twice: {listing((f'{a} repeats {b}' for a, b in twins.items()), 8)}.")
    return sentences


def _left_out(performance: Performance) -> list[str]:
    comparison, sentences = performance.comparison, []
    if comparison.ranked and (share := comparison.shared_share) < 1:
        lacking = [name for name in comparison.ranked if comparison.shares[name] < 1] or comparison.ranked
        sentences.append(
            f"Because {listing(lacking)} lack{'s' * (len(lacking) == 1)} some estimates, all are ranked on the "
            f"{min(share, 0.999):.1%} of domains and replicates that they share."
        )
    for row in performance.ranking[performance.ranking["verdict"] == TOO_FEW].to_dict("records")[:5]:
        sentences.append(
            f"{row['estimator']} is not ranked, because it gives only {comparison.shares[row['estimator']]:.0%} of the "
            f"estimates. Where both have one, its mean RRMSE differs from the best's by {row['gap_to_best']:+.2f}."
        )
    if comparison.ranked and (silent := [name for name, share in comparison.shares.items() if not share]):
        sentences.append(f"{listing(silent)} gave no estimate in any domain.")
    return sentences
