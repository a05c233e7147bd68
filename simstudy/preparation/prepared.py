"""A simulation study or a real survey, with its data read and everything checked."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from simstudy.base.arrays import Array
from simstudy.config.loader import LoadedConfig
from simstudy.design.planning import Design
from simstudy.population.register import Population
from simstudy.preparation.binding import Binding
from simstudy.sample.sample import Sample
from simstudy.simulation.experiment import Experiment
from simstudy.simulation.ratios import Ratio


@dataclass(frozen=True)
class Survey:
    loaded: LoadedConfig
    binding: Binding
    population: Population
    samples: dict[str, Sample]
    """By variable."""
    summary: dict[str, Any]
    """What was read of the sample's file."""
    ratios: tuple[Ratio, ...] = ()

    @property
    def sample(self) -> Sample:
        """The first variable's."""
        return next(iter(self.samples.values()))

    def of(self, variable: str) -> "Survey":
        return replace(self, samples={variable: self.samples[variable]})


@dataclass(frozen=True)
class Study:
    loaded: LoadedConfig
    binding: Binding
    population: Population
    design: Design
    experiment: Experiment
    sample_summary: dict[str, Any] = field(default_factory=dict)
    """What was read of a real sample's file, if the study rests on one."""
    more_tables: Callable[[], dict[str, pd.DataFrame]] = dict
    """Gives what its source of populations wants stored beside the results."""

    @cached_property
    def truths(self) -> list[Array]:
        """Each population's true values, as indicators by cells; of those that are redrawn, the first one's."""
        return [self.experiment.table.truth(number + 1) for number in range(self.experiment.source.count or 1)]
