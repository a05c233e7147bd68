"""The requirements that a method or an MSE estimator can place on the data and the design."""

from enum import StrEnum


class Requirement(StrEnum):
    """A condition that the data or the design must meet for a method or an MSE estimator to be valid.

    A plugin lists them by their values, under `needs`. `preparation/compatibility.py` finds those that a config does
    not meet.
    """

    UNITS = "units"
    """The sample has unit-level data, and not only a direct estimate for each domain."""
    EACH_X = "each_x"
    """The register has each unit's auxiliary values, and not only aggregated ones."""
    WEIGHTS = "weights"
    """The sample has design weights."""
    SAMPLE_SIZES = "sample_sizes"
    """Each domain's sample size is known."""
    WHOLE_RESPONSE = "whole_response"
    """The response of the whole population is known, as it is only in a simulation."""
    EQUAL_UNITS = "equal_units"
    """Every unit counts once in an indicator, so there are no `population.weights`."""
    FULL_RESPONSE = "full_response"
    """The design has no nonresponse."""
    DESIGN_VARIANCE = "design_variance"
    """The design declares a variance formula."""
    DESIGN_FOR_COPIES = "design_for_copies"
    """The design can be repeated on a population that is made of copies of the sampled units."""
    AREA_ESTIMATES = "area_estimates"
    """The data are direct estimates with known standard errors, as `areas` gives."""
    SIMPLE_DESIGN = "simple_design"
    """The design is stratified simple random sampling."""
    KNOWN_DESIGN = "known_design"
    """The design is described well enough to draw from it again. Replicate weights alone do not describe it."""
    UNCLUSTERED_SAMPLE = "unclustered_sample"
    """A real sample has no clusters."""
    INDEPENDENT_UNITS = "independent_units"
    """The design has no clusters other than the domains."""
    MODELLED_CLUSTERS = "modelled_clusters"
    """Any clusters are the domains, or have a random effect in the estimator's model."""

    @property
    def claim(self) -> str:
        """The words that follow a method's name in a message about the requirement, such as "needs unit-level data"."""
        return _CLAIMS[self]


_INDEPENDENCE = "takes the units of a domain to be independent"
_CLAIMS = {
    Requirement.UNITS: "needs unit-level data",
    Requirement.EACH_X: "needs each unit's auxiliary values x, because it works unit by unit or is not linear in x",
    Requirement.WEIGHTS: "needs the design weights",
    Requirement.SAMPLE_SIZES: "needs each domain's sample size for these options",
    Requirement.WHOLE_RESPONSE: "needs the whole population's response",
    Requirement.EQUAL_UNITS: "gives unweighted totals",
    Requirement.FULL_RESPONSE: "assumes full response",
    Requirement.DESIGN_VARIANCE: "needs a formula for the variance under the design",
    Requirement.DESIGN_FOR_COPIES: "repeats the design on copies of the sampled units",
    Requirement.AREA_ESTIMATES: "simulates this method's direct estimates from their known standard errors",
    Requirement.SIMPLE_DESIGN: "assumes stratified simple random sampling",
    Requirement.KNOWN_DESIGN: "draws new samples under the same design",
    Requirement.UNCLUSTERED_SAMPLE: _INDEPENDENCE,
    Requirement.INDEPENDENT_UNITS: _INDEPENDENCE,
    Requirement.MODELLED_CLUSTERS: _INDEPENDENCE,
}
