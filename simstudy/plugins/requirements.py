"""What a method or an MSE estimator can need of the data and the design."""

from enum import StrEnum


class Requirement(StrEnum):
    """A plugin names these by their values. `preparation/compatibility.py` knows what stands in the way of each."""

    UNITS = "units"
    EACH_X = "each_x"
    WEIGHTS = "weights"
    SAMPLE_SIZES = "sample_sizes"
    WHOLE_RESPONSE = "whole_response"
    EQUAL_UNITS = "equal_units"
    FULL_RESPONSE = "full_response"
    DESIGN_VARIANCE = "design_variance"
    SIMPLE_DESIGN = "simple_design"
    KNOWN_DESIGN = "known_design"
    UNCLUSTERED_SAMPLE = "unclustered_sample"
    INDEPENDENT_UNITS = "independent_units"
    MODELLED_CLUSTERS = "modelled_clusters"

    @property
    def claim(self) -> str:
        """What a message says of whoever has this need."""
        return _CLAIMS[self]


_INDEPENDENCE = "takes the units of a domain to be independent"
_CLAIMS = {
    Requirement.UNITS: "needs sampled units",
    Requirement.EACH_X: "needs each unit's x, because it works unit by unit or is not linear in x",
    Requirement.WEIGHTS: "needs the design weights",
    Requirement.SAMPLE_SIZES: "needs each domain's sample size for these options",
    Requirement.WHOLE_RESPONSE: "needs the whole population's response",
    Requirement.EQUAL_UNITS: "gives unweighted totals",
    Requirement.FULL_RESPONSE: "assumes full response",
    Requirement.DESIGN_VARIANCE: "needs a formula for the variance under the design",
    Requirement.SIMPLE_DESIGN: "assumes stratified simple random sampling",
    Requirement.KNOWN_DESIGN: "draws the sample again",
    Requirement.UNCLUSTERED_SAMPLE: _INDEPENDENCE,
    Requirement.INDEPENDENT_UNITS: _INDEPENDENCE,
    Requirement.MODELLED_CLUSTERS: _INDEPENDENCE,
}
