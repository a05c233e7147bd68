"""What the realised samples show of a design whose size is random: their sizes, and any bias of their weights."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from simstudy.base.arrays import Array
from simstudy.report.parts import Finding
from simstudy.store.reader import StoredStudy

_LEVEL = 0.001
"""The level of the test of the weights. It is strict, because sums of unequal weights are skewed."""
_NEGLIGIBLE = 0.005
"""A smaller relative bias of the weights is not reported, however certain it is."""


@dataclass(frozen=True)
class BiasedWeights(Finding):
    is_essential = True
    mean_sum: float
    mcse: float
    population_size: float
    scenario: str = ""

    def sentence(self) -> str:
        where = f" in {self.scenario}" if self.scenario else ""
        return (
            f"The design's weights are biased{where}. On average they add up to {self.mean_sum:,.0f} (Monte Carlo "
            f"error {self.mcse:,.0f}), but the population has {self.population_size:,.0f} units. Estimators that use "
            "the weights inherit this bias. Check that each weight is 1 / the unit's inclusion probability."
        )


def has_random_size(study: StoredStudy) -> bool:
    return "weight_sum" in (study.about.facts or ())


def biased_weights(study: StoredStudy, scenario: str = "") -> list[Finding]:
    """Test whether the weights of a user's design add up to the population's size, on average over the replicates."""
    design = study.about.config.get("design", {})
    if "function" not in design or design.get("fixed"):
        return []
    sums = study.parts[0].realised("weight_sum").sum(axis=1).to_numpy()
    return bias_of_weight_sums(sums, study.about.population.units, scenario)


def bias_of_weight_sums(sums: Array, size: float, scenario: str = "") -> list[Finding]:
    """Return a finding if the replicates' sums of weights clearly differ from the population's `size` on average."""
    if len(sums) < 2:
        return []
    mcse = float(sums.std(ddof=1) / np.sqrt(len(sums)))
    bound = special.stdtrit(len(sums) - 1, 1 - _LEVEL / 2) * mcse
    is_biased = abs(sums.mean() - size) > max(bound, _NEGLIGIBLE * size)
    return [BiasedWeights(float(sums.mean()), mcse, size, scenario)] if is_biased else []


def realised_sizes(study: StoredStudy) -> pd.DataFrame:
    """Summarise the realised sample sizes and sums of weights, for the whole sample and then for each domain."""
    sizes, weights = (study.realised(column) for column in ("sample_size", "weight_sum"))
    for values in (sizes, weights):
        values.insert(0, "all", values.sum(axis=1))
    units = study.domains["population_size"]
    return pd.DataFrame(
        {
            "domain": ["All domains", *study.domains["domain"]],
            "population_size": [units.sum(), *units],
            "mean_weight_sum": weights.mean().to_numpy(),
            "mean_sample_size": sizes.mean().to_numpy(),
            "smallest": sizes.min().to_numpy(dtype=int),
            "largest": sizes.max().to_numpy(dtype=int),
        }
    )
