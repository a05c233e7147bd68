"""Unit nonresponse, and the reweighting of the respondents."""

from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.config.schema import DesignConfig
from simstudy.design.samplers.base import DesignVariance, RequiredColumn, SamplerWrapper
from simstudy.design.selection import Selection


@dataclass(frozen=True, eq=False)
class NonResponse(SamplerWrapper):
    """A sampler that adds unit nonresponse: each selected unit responds independently, with its own probability.

    No built-in MSE estimator uses the declared variance, because they all require full response. A plugin that asks
    for it gets the formula that treats the respondents as a stratified simple random sample.
    """

    kind = "nonresponse"
    variance = DesignVariance.STRATIFIED
    key = "nonresponse"
    has_nonresponse = True

    probabilities: Array
    """The response probability of each unit of the population."""
    reweight: Literal["classes", "probability", "none"]
    classes: Groups | None
    """The classes within which respondents are reweighted. None means the strata of each sample."""
    response_stream: np.random.Generator | None = field(default=None, compare=False)
    """The random generator that decides who responds. By default, it is the one that selects the units."""

    @classmethod
    def required_columns(cls, config: DesignConfig) -> list[RequiredColumn]:
        assert config.nonresponse
        classes = config.nonresponse.classes or ()
        return [RequiredColumn(name, "nonresponse.classes", is_numeric=False) for name in classes]

    def inclusion_probabilities(self) -> Array:
        return np.asarray(self.inner.inclusion_probabilities() * self.probabilities)

    def select(self, rng: np.random.Generator) -> Selection:
        selected = self.inner.draw(rng)
        weights = selected.weights
        probabilities = self.probabilities[selected.rows]
        responds = (self.response_stream or rng).random(len(probabilities)) < probabilities
        if self.reweight == "classes":  # a class without respondents is lost, as it would be in the field
            classes = self.classes.take(selected.rows) if self.classes else selected.strata
            weights = weights * classes.spread(ratio(classes.sum(weights), classes.sum(weights * responds)))
        elif self.reweight == "probability":
            weights = weights / probabilities
        observed = None if selected.observed is None else selected.observed[responds]
        strata = selected.strata.take(responds)
        return Selection(selected.rows[responds], weights[responds], strata, selected.stratum_sizes, observed=observed)

    def with_columns(self, sizes: Array | None, response_probabilities: Array | None) -> Self:
        sampler = super().with_columns(sizes, None)
        return sampler if response_probabilities is None else replace(sampler, probabilities=response_probabilities)

    def with_response_stream(self, rng: np.random.Generator) -> Self:
        return replace(self, response_stream=rng)
