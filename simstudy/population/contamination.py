"""Adding outliers to a population on purpose, to test how robust the estimators are."""

import numpy as np

from simstudy.config.schema import ContaminationConfig
from simstudy.expressions.expression import Expression
from simstudy.readers.table import Table


def contaminate(table: Table, response: str, config: ContaminationConfig, among: Expression | None) -> None:
    """Multiply the response by `config.factor` in a random share of the units, changing the table in place.

    Only units that meet the condition `among` are eligible. A given seed always puts the units in the same order, so
    the units chosen for a larger share include those chosen for a smaller one.
    """
    eligible = np.arange(len(table)) if among is None else np.flatnonzero(among.condition(table) == 1)
    random_keys = np.random.default_rng(config.seed).random(len(table))
    shuffled = eligible[np.argsort(random_keys[eligible])]
    chosen = shuffled[: round(config.share * len(eligible))]
    values = table.numbers(response).copy()
    values[chosen] *= config.factor
    table.set(response, values)
    if config.share:
        table.note(f"Contaminated: {response} was multiplied by {config.factor:g} in {len(chosen):,} random units.")
