"""A simulation study or a real survey, with its data read and all its checks passed."""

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
    """A real survey that is ready for estimation: its config, estimators, population and sample."""

    loaded: LoadedConfig
    binding: Binding
    population: Population
    samples: dict[str, Sample]
    """The sample of each response variable, by the variable's name."""
    summary: dict[str, Any]
    """A summary of what was read from the sample's file."""
    ratios: tuple[Ratio, ...] = ()

    @property
    def sample(self) -> Sample:
        """The sample of the survey's first variable."""
        return next(iter(self.samples.values()))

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
