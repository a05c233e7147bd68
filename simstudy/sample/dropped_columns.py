"""Saying why a fit left out columns of its model, and what then becomes of the predictions."""

from collections.abc import Sequence

from simstudy.base.arrays import Array
from simstudy.errors import listing
from simstudy.formulas.model_matrix import FactorColumns, ModelMatrix


def explain_dropped(model: ModelMatrix, own_rows: Array | None, dropped: Sequence[int]) -> str:
    """`own_rows` are the sample's rows of the matrix. The sample of an area-level model may have none."""
    sentences = []
    unexplained = set(dropped)
    for factor in model.factors:
        sampled = [] if own_rows is None else _sampled_levels(factor, own_rows)
        lacking = [level for level in factor.places if level not in sampled]
        # The level whose coefficient is 0 stands in: the reference, or the one dropped in its place.
        stand_ins = [level for level in sampled if factor.places[level] is None or factor.places[level] in dropped]
        if not (lacking and stand_ins):
            continue
        sentence = (
            f"the sample has no unit with {factor.name} = {listing(lacking)}, so such units are predicted as "
            f"{factor.name} = {stand_ins[0]}"
        )
        if places := [place for level in lacking if (place := factor.places[level]) is not None]:
            sentence += f" and it cannot identify {listing(model.names[place] for place in places)}"
        sentences.append(sentence)
        unexplained -= {factor.places[level] for level in (*lacking, stand_ins[0])}
    if unexplained:
        sentences.append(f"the sample cannot identify {listing(model.names[place] for place in sorted(unexplained))}")
    return "; ".join(sentences)


def _sampled_levels(factor: FactorColumns, own_rows: Array) -> list[str]:
    columns = [place for place in factor.places.values() if place is not None]
    has_reference = not own_rows[:, columns].any(axis=1).all()
    return [
        level
        for level, place in factor.places.items()
        if (has_reference if place is None else own_rows[:, place].any())
    ]
