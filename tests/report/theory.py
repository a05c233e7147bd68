"""Studies whose true performance is known from the theory of simple random sampling.

They hold their errors in memory, so that hundreds of them can be reported on. The errors are those of real samples from
a finite population, and are scaled so that their mean and variance are exactly those of the formula.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from simstudy.report.measures.part_summary import summarise_part
from simstudy.report.measures.performance import Performance
from simstudy.store.chunks import SCHEMAS
from simstudy.store.reader import StoredStudy
from simstudy.store.records import StudyManifest

UNITS = 200
TRUTH = 1000.0
_POOL = 20_000
_POPULATIONS = 10


@cache
def _pool(shape, size):
    """The errors of HT's total in samples of this size from each of a few populations, with mean 0 and variance 1."""
    rng = np.random.default_rng(size)
    values = np.random.default_rng(0).standard_normal((_POPULATIONS, UNITS))
    values = np.exp(values) if shape == "skewed" else values
    means = values[:, np.argpartition(rng.random((_POOL, UNITS)), size - 1, axis=1)[:, :size]].mean(axis=2).T
    return (means - means.mean(axis=0)) / means.std(axis=0)


def errors(rng, replicates, rrmse, shape="skewed", size=10):
    """Replicates by domains, for an unbiased estimator whose true RRMSE (%) in each domain is given."""
    rrmse = np.asarray(rrmse, dtype=float)
    rows = rng.integers(_POOL, size=(replicates, len(rrmse)))
    return _pool(shape, size)[rows, np.arange(len(rrmse)) % _POPULATIONS] * rrmse * TRUTH / 100


def rrmse_under_srs(cv, size):
    """The RRMSE (%) of HT's total for a domain whose units have this coefficient of variation."""
    return 100 * np.asarray(cv) * np.sqrt(1 / np.asarray(size) - 1 / UNITS)


class StudyInMemory(StoredStudy):
    def __init__(self, errors, sample_sizes=10, truths=None, pseudo_populations=None):
        self._errors, self._truths = errors, truths
        replicates, count = next(iter(errors.values())).shape
        config = {"population": {"response": "y"} | ({} if truths is None else {"redraw": {"y": "normal()"}})}
        stored = {"options": {}, "mse": None, "family": "", "swept": {}, "oracle": False, "fingerprint": ""}
        hashes = {"hash": "", "response_hash": "", "column_hashes": {}}
        self.about = StudyManifest(
            name="theory",
            config=config | ({"pseudo_population": {}} if pseudo_populations else {}),
            baseline=next(iter(errors)),
            seed=1,
            population=hashes | {"units": UNITS * count, "synthetic": None, "notes": [], "built": pseudo_populations},
            design_hash="",
            indicators=["total"],
            estimators=[{"name": name, "method": name, **stored} for name in errors],
            replicates=replicates,
        )
        self.estimator_names, self.indicators = list(errors), ["total"]
        self.is_done = np.ones((len(errors), replicates), dtype=bool)
        labels = [f"d{number}" for number in range(count)]
        self.domains = pd.DataFrame({"domain": labels, "population_size": UNITS, "sample_size": sample_sizes})

    def errors(self, indicator):
        return np.array(list(self._errors.values()))

    def truth_of(self, indicator):
        return np.full(len(self.domains), TRUTH) if self._truths is None else self._truths.mean(axis=0)

    def truth_by_replicate(self, indicator):
        return self._truths

    def dataset(self, name, columns=None, as_categories=False):
        return SCHEMAS[name].empty_table().to_pandas()


def performance(errors, **keys):
    return Performance(StudyInMemory(errors, **keys), "total")


def part(errors, scenario="", **keys):
    return replace(summarise_part(performance(errors, **keys), with_domains=True), scenario=scenario)
