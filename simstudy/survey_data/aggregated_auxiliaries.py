"""Checking that unit-level models can be used with aggregated auxiliary data.

Such a register holds only means. A model term is usable only if it is linear, so that its mean follows from those
means.
"""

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
    """Raise an error if a unit-level formula, or a `derive` expression that it uses, is not linear in the means.

    Linearity is tested numerically, by evaluating each of them at perturbed values.
    """
    derive, domain = cleaning.parse_derive(loaded), loaded.config.population.domain
    formulas = [needs.models[text] for text in sorted(needs.unit_models)]
    used = cleaning.sources_of({name for formula in formulas for name in formula.columns}, derive)

    def varies_within_rows(name: str) -> bool:
        """Whether the column differs between the units that one row of the register represents.

        A column that is constant within each row has only the register's values in the sample.
        """
        if name in register.code_columns or (means := register.numbers_if_clean(name)) is None:
            return False
        values = sample.numbers_if_clean(name) if name in sample else None
        return values is None or not np.isin(values, means).all()

    def require_linear(text: str, columns: Collection[str], evaluate: Callable[[Table], object]) -> None:
        if (varying := [name for name in sorted(columns) if varies_within_rows(name)]) and not _is_linear(
            register, varying, evaluate
        ):
            raise loaded.error(
                "population.counts",
                f"the register holds means, and '{text}' is not linear in them, so its mean is unknown. Add a column "
                "with the term's mean to the register, and one of the same name with its values to the sample.",
            )

    for name in sorted(used & derive.keys()):
        require_linear(derive[name].text, derive[name].columns, derive[name].evaluate)
    for formula in formulas:
        require_linear(formula.text, formula.columns, lambda table: formula.matrix(table, [domain]))  # noqa: B023


def _is_linear(register: Table, names: list[str], evaluate: Callable[[Table], object]) -> bool:
    """Whether the result of `evaluate` is linear in the named columns of the register.

    The columns are moved up and down by the same random amounts, and the two results must average to the original one.
    A step function does not count as linear, nor does anything that fails to evaluate.
    """
    steps = np.random.default_rng(0).uniform(0.5, 0.95, (len(names), len(register)))

    def evaluate_shifted(sign: int) -> Array:
        table = register.copy()
        for name, step in zip(names, steps, strict=True):
            table.set(name, register.numbers(name) * (1 + sign * step))
        return np.asarray(evaluate(table), dtype=float)

    with suppress(InputError, TypeError, ValueError):
        up, middle, down = evaluate_shifted(1), evaluate_shifted(0), evaluate_shifted(-1)
        is_step = np.isin(up, middle).all() and np.isin(down, middle).all()  # as size classes and conditions are
        return not is_step and np.allclose(up + down, 2 * middle, rtol=1e-9, atol=1e-9 * np.abs(middle).max(axis=0))
    return False
