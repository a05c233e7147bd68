"""Outliers added to a population on purpose."""

import numpy as np

from simstudy.config.schema import ContaminationConfig
from simstudy.expressions.expression import Expression
from simstudy.readers.table import Table


def contaminate(table: Table, response: str, config: ContaminationConfig, among: Expression | None) -> None:
    """The same seed picks the same units first, so a larger share contains a smaller one."""
    eligible = np.arange(len(table)) if among is None else np.flatnonzero(among.condition(table) == 1)
    ranked = eligible[np.argsort(np.random.default_rng(config.seed).random(len(table))[eligible])]
    chosen, values = ranked[: round(config.share * len(eligible))], table.numbers(response).copy()
    values[chosen] *= config.factor
    table.set(response, values)
    if config.share:
        table.note(f"Contaminated: {response} was multiplied by {config.factor:g} in {len(chosen):,} random units.")
