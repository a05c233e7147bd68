"""A simulation study or a real survey, with its data read and all its checks passed."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from simstudy.base.arrays import Array
from simstudy.config.loader import LoadedConfig
from simstudy.design.planning import Design
from simstudy.plugins.mse import as_ratio
from simstudy.population.register import Population
from simstudy.preparation.binding import Binding
from simstudy.readers.table import Table
from simstudy.sample.sample import Sample
from simstudy.simulation.experiment import Experiment
from simstudy.simulation.ratios import Ratio


@dataclass(frozen=True)
class Survey:
    """A real survey that is ready for estimation: its config, estimators, population and sample."""

    loaded: LoadedConfig
    binding: Binding
    population: Population
    samples: dict[str, Sample]
    """The sample of each response variable, by the variable's name."""
    summary: dict[str, Any]
    """A summary of what was read from the sample's file."""
    ratios: tuple[Ratio, ...] = ()
    ratio_samples: dict[str, dict[str, Sample]] = field(default_factory=dict)
    """For each ratio that missing values affect, the samples of its sides in the rows that have both, by name."""
    rows: Table | None = None
    """The rows of the sample's file that are analysed. It is None under `areas`."""

    @property
    def sample(self) -> Sample:
        """The sample of the survey's first variable."""
        return next(iter(self.samples.values()))

    def sample_of(self, name: str) -> Sample:
        """Return the sample of a variable, or the rows that a ratio uses with the ratio as their only indicator."""
        if name in self.samples:
            return self.samples[name]
        definition = next(ratio for ratio in self.ratios if ratio.name == name)
        return as_ratio(self.ratio_samples.get(name, self.samples)[definition.variables[0]])

    def of(self, variable: str) -> "Survey":
        """Return a copy of the survey that has only the named variable's sample."""
        return replace(self, samples={variable: self.samples[variable]})


@dataclass(frozen=True)
class Study:
    """A simulation study that is ready to run: its config, estimators, population, design and experiment."""

    loaded: LoadedConfig
    binding: Binding
    population: Population
    design: Design
    experiment: Experiment
    sample_summary: dict[str, Any] = field(default_factory=dict)
    """A summary of what was read from the real sample's file, if the study is based on a real sample."""
    extra_tables: Callable[[], dict[str, pd.DataFrame]] = dict
    """A function that returns further tables to store beside the results, as the source of populations requires."""
    given_the_response: frozenset[str] = frozenset()
    """The names of the estimators that are oracles because their columns determine the response of every unit."""

    @cached_property
    def truths(self) -> list[Array]:
        """The true values of each of the study's populations, as arrays of shape (indicators, areas).

        If every replicate draws a new population, the list has only the first replicate's values.
        """
        return [self.experiment.table.truth(number + 1) for number in range(self.experiment.source.count or 1)]
