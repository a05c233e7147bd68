"""The sample designs, one to a file. `base.py` says what each of them must declare."""

from simstudy.config.schema import DesignConfig
from simstudy.design.samplers.base import Sampler, SelectionMethod
from simstudy.design.samplers.by_function import FunctionSampler
from simstudy.design.samplers.nonresponse import NonResponse
from simstudy.design.samplers.poisson import PoissonSampler
from simstudy.design.samplers.proportional import ProportionalSampler
from simstudy.design.samplers.stratified import StratifiedSampler
from simstudy.design.samplers.two_stage import TwoStageSampler

_SELECTION_METHODS: tuple[type[SelectionMethod], ...] = (
    PoissonSampler,
    ProportionalSampler,
    StratifiedSampler,
)
"""The ways to select within strata. A design uses the first of them that its config chooses."""
_LATER_STEPS: tuple[type[Sampler], ...] = (TwoStageSampler, NonResponse)
"""The optional samplers that wrap the selection within strata."""


def selection_method(config: DesignConfig) -> type[SelectionMethod]:
    """Return the sampler that selects this design's units, or its clusters, within the strata."""
    return next(method for method in _SELECTION_METHODS if method.is_chosen(config))


def chosen_samplers(config: DesignConfig) -> list[type[Sampler]]:
    """Return the samplers that the config chooses, so that their declarations can be checked before data are read."""
    first = FunctionSampler if FunctionSampler.is_chosen(config) else selection_method(config)
    return [first, *(step for step in _LATER_STEPS if step.is_chosen(config))]
