"""The message that says why a fit dropped columns of its model, and how that affects the predictions."""

from collections.abc import Sequence

from simstudy.base.arrays import Array
from simstudy.errors import listing
from simstudy.formulas.model_matrix import FactorColumns, ModelMatrix


def explain_dropped(model: ModelMatrix, sample_matrix: Array | None, dropped: Sequence[int]) -> str:
    """Return a message that explains why a fit dropped the model's columns at the positions `dropped`.

    Where the cause is a factor level without sampled units, the message says which level is used to predict such units.
    `sample_matrix` holds the sample's rows of the model matrix. It may be None for an area-level model.
    """
    sentences = []
    unexplained = set(dropped)
    for factor in model.factors:
        sampled = [] if sample_matrix is None else _sampled_levels(factor, sample_matrix)
        unsampled = [level for level in factor.places if level not in sampled]
        # An unsampled level is predicted like the level whose coefficient is 0. That is the reference level, or the
        # level that was dropped because the reference is unsampled.
        baselines = [level for level in sampled if factor.places[level] is None or factor.places[level] in dropped]
        if not (unsampled and baselines):
            continue
        sentence = (
            f"the sample has no unit with {factor.name} = {listing(unsampled)}, so such units are predicted as "
            f"{factor.name} = {baselines[0]}"
        )
        if positions := [position for level in unsampled if (position := factor.places[level]) is not None]:
            sentence += f" and it cannot identify {listing(model.names[position] for position in positions)}"
        sentences.append(sentence)
        unexplained -= {factor.places[level] for level in (*unsampled, baselines[0])}
    if unexplained:
        sentences.append(
            f"the sample cannot identify {listing(model.names[position] for position in sorted(unexplained))}"
        )
    return "; ".join(sentences)


def _sampled_levels(factor: FactorColumns, sample_matrix: Array) -> list[str]:
    """Return the levels of a factor that occur in the sample, as read from the sample's rows of the model matrix."""
    columns = [position for position in factor.places.values() if position is not None]
    has_reference = not sample_matrix[:, columns].any(axis=1).all()
    return [
        level
        for level, position in factor.places.items()
        if (has_reference if position is None else sample_matrix[:, position].any())
    ]
