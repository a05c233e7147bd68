"""The variables and ratios of a study, whose results are stacked as the rows of one outcome."""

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
from simstudy.sample.context import Event
from simstudy.sample.sample import Sample
from simstudy.simulation.outcome import Escaping, Outcome, evaluate
from simstudy.simulation.ratios import Ratio, evaluate_ratio


@dataclass(frozen=True, eq=False)
class Variable:
    """One response variable of a study, with its frame, the source of its values and the indicators to estimate."""

    name: str
    frame: Frame
    source: Source
    targets: Targets

    def truth(self, replicate: int) -> Array:
        """Return the true values in a replicate's population, of shape (indicators, areas of all breakdowns)."""
        return true_values(self.frame, self.targets, self.source.response(replicate))


@dataclass(frozen=True, eq=False)
class StudyVariables:
    """All the response variables and ratios that a study estimates."""

    variables: tuple[Variable, ...]
    ratios: tuple[Ratio, ...] = ()
    own_names: frozenset[Hashable] = frozenset()
    """The names of the columns and models that differ between the variables, and whose fits cannot be shared."""

    @property
    def rows(self) -> list[tuple[str, str]]:
        """The label of each row of the stacked results: the name of a variable or ratio, and that of an indicator."""
        rows = [(variable.name, indicator) for variable in self.variables for indicator in variable.targets.names]
        return rows + [(ratio.name, RATIO.name) for ratio in self.ratios]

    def truth(self, replicate: int) -> Array:
        """Return a replicate's true values, with one row for each entry of `rows` and one column for each area."""
        values = {variable.name: variable.truth(replicate) for variable in self.variables}
        if not self.ratios:
            return np.vstack(list(values.values()))
        total_row = self.variables[0].targets.names.index("total")
        totals = {name: rows[total_row] for name, rows in values.items()}
        return np.vstack([*values.values(), *(ratio.values(totals) for ratio in self.ratios)])

    def evaluate(
        self, samples: Mapping[str, Sample], estimator: BoundEstimator, with_mse: bool, escaping: Escaping
    ) -> Outcome:
        """Apply an estimator to each variable's sample, derive the ratios, and stack the results as one outcome."""
        outcomes = {name: evaluate(sample, estimator, with_mse, escaping) for name, sample in samples.items()}
        outcomes |= {ratio.name: evaluate_ratio(ratio, samples, outcomes, estimator, escaping) for ratio in self.ratios}
        return _stack_outcomes(outcomes)


def _stack_outcomes(by_name: Mapping[str, Outcome]) -> Outcome:
    """Join the outcomes of several variables and ratios into one, by stacking their rows.

    If there are several, each parameter and each event is labelled with the name of its variable or ratio.
    """
    outcomes = list(by_name.values())
    if len(outcomes) == 1:
        return outcomes[0]
    uncertainty = Uncertainty.joined([outcome.uncertainty for outcome in outcomes], axis=-2)
    parameters: dict[str, float] = {}
    events: list[Event] = []
    for name, outcome in by_name.items():
        parameters |= {f"{name}: {key}": value for key, value in outcome.parameters.items()}
        events += [event._replace(message=f"{event.message} ({name})") for event in outcome.events]
    return Outcome(
        np.vstack([outcome.estimates for outcome in outcomes]),
        uncertainty.mse if any(outcome.mse is not None for outcome in outcomes) else None,
        uncertainty.interval,
        uncertainty.stages,
        parameters,
        events,
        sum(outcome.seconds for outcome in outcomes),
        sum(outcome.mse_seconds for outcome in outcomes),
    )
