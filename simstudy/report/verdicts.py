"""The ranking in sentences."""

from simstudy.errors import listing
from simstudy.report.performance import Performance
from simstudy.report.ranking import TIED, TOO_FEW


def verdict_sentences(performance: Performance) -> list[str]:
    return [sentence for sentence in (_winner(performance), *_left_out(performance)) if sentence]


def _winner(performance: Performance) -> str:
    ranking = performance.ranking
    if not (ranking["verdict"] == "best").any():
        return f"No estimator has an RRMSE for the {performance.indicator}."
    best = ranking[ranking["verdict"] == "best"].iloc[0]
    sentence = (
        f"{best['estimator']} has the lowest mean RRMSE for the {performance.indicator}: {best['mean_rrmse']:.2f}%."
    )
    if len(ties := ranking.loc[ranking["verdict"] == TIED, "estimator"]):
        sentence += f" At {performance.study.replicates:,} replicates, {listing(ties, 8)} cannot be told from it."
    elif (ranking["verdict"] == "worse").any():
        sentence += " Every other ranked estimator is worse by more than Monte Carlo error."
    return sentence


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
