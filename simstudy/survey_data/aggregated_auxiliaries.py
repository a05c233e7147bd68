"""What a register of means can be asked: the mean of a term must be that term of the means."""

from collections.abc import Callable, Collection
from contextlib import suppress

import numpy as np

from simstudy.base.arrays import Array
from simstudy.config.loader import LoadedConfig
from simstudy.errors import InputError
from simstudy.population import cleaning
from simstudy.population.required_columns import Needs
from simstudy.readers.table import Table


def check_linear(loaded: LoadedConfig, register: Table, sample: Table, needs: Needs) -> None:
    """Of the unit-level formulas, and of the `derive` lines behind them. Found by trying."""
    derive, domain = cleaning.parse_derive(loaded), loaded.config.population.domain
    formulas = [needs.models[text] for text in sorted(needs.unit_models)]
    used = cleaning.sources_of({name for formula in formulas for name in formula.columns}, derive)

    def varies(name: str) -> bool:
        """Inside a row of the register. A column that belongs to the row has the same values in the sample."""
        if name in register.code_columns or (means := register.numbers_if_clean(name)) is None:
            return False
        values = sample.numbers_if_clean(name) if name in sample else None
        return values is None or not np.isin(values, means).all()

    def require_linear(text: str, columns: Collection[str], evaluate: Callable[[Table], object]) -> None:
        if (moved := [name for name in sorted(columns) if varies(name)]) and not _is_linear(register, moved, evaluate):
            raise loaded.error(
                "population.counts",
                f"the register holds means, and '{text}' is not linear in them, so its own mean is unknown. Give that "
                "mean a column in the register, and the term one in the sample.",
            )

    for name in sorted(used & derive.keys()):
        require_linear(derive[name].text, derive[name].columns, derive[name].evaluate)
    for formula in formulas:
        require_linear(formula.text, formula.columns, lambda table: formula.matrix(table, [domain]))  # noqa: B023


def _is_linear(register: Table, names: list[str], evaluate: Callable[[Table], object]) -> bool:
    steps = np.random.default_rng(0).uniform(0.5, 0.95, (len(names), len(register)))

    def at(sign: int) -> Array:
        table = register.copy()
        for name, step in zip(names, steps, strict=True):
            table.set(name, register.numbers(name) * (1 + sign * step))
        return np.asarray(evaluate(table), dtype=float)

    with suppress(InputError, TypeError, ValueError):
        up, middle, down = at(1), at(0), at(-1)
        is_step = np.isin(up, middle).all() and np.isin(down, middle).all()  # classes and conditions
        return not is_step and np.allclose(up + down, 2 * middle, rtol=1e-9, atol=1e-9 * np.abs(middle).max(axis=0))
    return False
