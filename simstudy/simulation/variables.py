"""Several variables and their ratios, as one outcome whose rows are theirs in turn."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from simstudy.base.arrays import Array
from simstudy.indicators.definitions import RATIO
from simstudy.indicators.targets import Targets
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.breakdowns import true_values
from simstudy.plugins.mse import Uncertainty
from simstudy.population.frame import Frame
from simstudy.population.source import Source
from simstudy.sample.sample import Sample
from simstudy.simulation.outcome import Escaping, Outcome, evaluate
from simstudy.simulation.ratios import Ratio, evaluate_ratio


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    frame: Frame
    source: Source
    targets: Targets

    def truth(self, replicate: int) -> Array:
        """Indicators by the cells of all breakdowns."""
        return true_values(self.frame, self.targets, self.source.response(replicate))


@dataclass(frozen=True, eq=False)
class StudyVariables:
    variables: tuple[Variable, ...]
    ratios: tuple[Ratio, ...] = ()
    own_names: frozenset[Hashable] = frozenset()
    """The columns and models that differ between the variables."""

    @property
    def rows(self) -> list[tuple[str, str]]:
        """The variable or ratio, and the indicator."""
        rows = [(item.name, name) for item in self.variables for name in item.targets.names]
        return rows + [(item.name, RATIO.name) for item in self.ratios]

    def truth(self, replicate: int) -> Array:
        values = {item.name: item.truth(replicate) for item in self.variables}
        if not self.ratios:
            return np.vstack(list(values.values()))
        row = self.variables[0].targets.names.index("total")
        totals = {name: rows[row] for name, rows in values.items()}
        return np.vstack([*values.values(), *(item.of(totals) for item in self.ratios)])

    def evaluate(
        self, samples: Mapping[str, Sample], estimator: BoundEstimator, with_mse: bool, escaping: Escaping
    ) -> Outcome:
        parts = {name: evaluate(sample, estimator, with_mse, escaping) for name, sample in samples.items()}
        parts |= {item.name: evaluate_ratio(item, samples, parts, estimator, escaping) for item in self.ratios}
        return _stacked(parts)


def _stacked(parts: Mapping[str, Outcome]) -> Outcome:
    """Parameters and events say which variable they are of."""
    outcomes = list(parts.values())
    if len(outcomes) == 1:
        return outcomes[0]
    errors = Uncertainty.joined([item.uncertainty for item in outcomes], axis=-2)
    return Outcome(
        np.vstack([item.estimates for item in outcomes]),
        errors.mse if any(item.mse is not None for item in outcomes) else None,
        errors.interval,
        errors.stages,
        {f"{name}: {key}": value for name, item in parts.items() for key, value in item.parameters.items()},
        [event._replace(message=f"{event.message} ({name})") for name, item in parts.items() for event in item.events],
        sum(item.seconds for item in outcomes),
        sum(item.mse_seconds for item in outcomes),
    )
