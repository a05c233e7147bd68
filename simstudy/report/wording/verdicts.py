"""The ranking in sentences."""

from simstudy.errors import listing
from simstudy.report.measures.performance import Performance
from simstudy.report.measures.ranking import SLIGHT, TIED, TOO_FEW
from simstudy.report.wording.names import indicator_in_words
from simstudy.report.wording.study_kinds import standpoint_of


def verdict_sentences(performance: Performance) -> list[str]:
    return [
        _winner(performance),
        *standpoint_of(performance.study.about).verdicts(performance),
        *_cautions(performance),
        *_left_out(performance),
    ]


def _winner(performance: Performance) -> str:
    ranking, indicator = performance.ranking, indicator_in_words(performance.indicator)
    if not (ranking["verdict"] == "best").any():
        return f"No estimator has an RRMSE for the {indicator}."
    best = ranking[ranking["verdict"] == "best"].iloc[0]
    sentence = f"{best['estimator']} has the lowest mean RRMSE for the {indicator}: {best['mean_rrmse']:.2f}%."
    standpoint = standpoint_of(performance.study.about)
    is_twin = ranking["estimator"].isin(performance.comparison.twins)
    if len(ties := ranking.loc[(ranking["verdict"] == TIED) & ~is_twin, "estimator"]):
        why = standpoint.cause_of_ties(performance.study)
        sentence += f" {why}, it cannot be told from {listing(ties, 8)}."
    elif (ranking["verdict"] == "worse").any():
        sentence += f" {standpoint.clear_lead}"
    return sentence


def _cautions(performance: Performance) -> list[str]:
    comparison = performance.comparison
    domains = performance.study.domains
    sentences = []
    means = performance.ranking.set_index("estimator")["mean_rrmse"]
    if slight := comparison.slight_gaps:
        shown = listing(f"{name} ({means[name]:.2f})" for name in slight)
        sentences.append(
            f"The gap to {shown} is real, but too small to matter: under {SLIGHT:.0%} of the best one's error. "
            "Choose among these on other grounds, such as bias or simplicity."
        )
    dominated = [(name, found) for name in means.index if (found := comparison.dominant_domain(name))]
    if dominated:
        name, (place, rrmse, without) = dominated[0]
        paragraph = (
            f"One domain dominates the mean of {name}: {domains['domain'][place]}, with "
            f"{domains['population_size'][place]:,} units, is at {rrmse:,.0f}%. "
            f"Without it the mean is {without:.2f}%, not {means[name]:.2f}%."
        )
        if others := [f"{name} (domain {domains['domain'][found[0]]})" for name, found in dominated[1:]]:
            paragraph += f" A single domain also dominates the mean of {listing(others)}."
        sentences.append(paragraph)
    if twins := comparison.twins:
        sentences.append(f"The same numbers stand twice: {listing((f'{a} repeats {b}' for a, b in twins.items()), 8)}.")
    return sentences


def _left_out(performance: Performance) -> list[str]:
    comparison = performance.comparison
    sentences = []
    if comparison.ranked and (share := comparison.shared_share) < 1:
        lacking = [name for name in comparison.ranked if comparison.shares[name] < 1] or comparison.ranked
        verb = "lacks" if len(lacking) == 1 else "lack"
        sentences.append(
            f"Because {listing(lacking)} {verb} some estimates, all are ranked on the "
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
