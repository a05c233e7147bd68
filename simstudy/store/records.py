"""The records that make up manifest.json. A field has a default if an earlier release did not write it."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from simstudy.base.notes import Note, parse_note
from simstudy.config.schema import ReportConfig
from simstudy.indicators.definitions import RATES

FORMAT_VERSION = 2
"""The newest version of the output format.

A study is marked with it only if a release that knows just version 1 would misread the study's results.
"""


class Record(BaseModel):
    """The base class of the manifest's records. They are immutable, and keep fields that this release does not know."""

    model_config = ConfigDict(frozen=True, extra="allow")


def stored_report_options(config: Mapping[str, Any]) -> ReportConfig:
    """Return the `report` block of a stored config. A key that only a later release knows is ignored."""
    block = config.get("report", {})
    if block.get("measures"):  # a measure's file is not needed to read its results, and may no longer exist
        names = [item if isinstance(item, str) else item.get("name") or item["function"] for item in block["measures"]]
        block = {**block, "measures": names}
    return ReportConfig(**{key: value for key, value in block.items() if key in ReportConfig.model_fields})


class StoredEstimator(Record):
    """The manifest's description of one estimator of a study."""

    name: str
    method: str
    options: dict[str, Any]
    mse: dict[str, Any] | None
    family: str
    """The name that the estimators of one sweep have in common."""
    swept: dict[str, Any]
    """The values that the swept options have for this estimator."""
    oracle: bool
    """Whether this estimator, or one that it wraps, sees the responses of unsampled units."""
    fingerprint: str
    """A hash of the estimator's definition. Estimators with equal hashes give equal results on the same samples."""


class StoredPopulation(Record):
    """The manifest's description of a study's population, with the hashes that detect a change in it."""

    hash: str
    """A hash of `response_hash` and all the `column_hashes`."""
    response_hash: str
    """A hash of the data on which the true values depend, such as the response and the domains."""
    column_hashes: dict[str, str]
    units: int
    synthetic: str | None
    notes: list[str]
    columns: list[dict[str, Any]] | None = None
    steps: list[dict[str, Any]] | None = None
    built: int | None = None
    """The number of populations that the replicates use in turn; None if there is one, or if they are redrawn."""

    @property
    def typed_notes(self) -> list[Note]:
        """The stored notes and warnings about the population, as `Note` and `Caution` objects."""
        return [parse_note(line) for line in self.notes]

    @property
    def summary(self) -> dict[str, Any]:
        """The columns that were read from the population's file and the steps that cleaned it; empty if not stored."""
        return {} if self.columns is None else {"columns": self.columns, "steps": self.steps}


class Manifest(Record):
    """The fields of manifest.json that a single study and a set of scenarios have in common."""

    format_version: int = 1
    name: str
    config: dict[str, Any]
    """The resolved config. It is kept as plain data and not validated again, since its paths may no longer exist."""
    baseline: str
    """The name of the estimator with which the others are compared."""
    versions: dict[str, str] = Field(default_factory=dict)
    contributing_versions: dict[str, list[str]] | None = None
    """For each library, all the versions that have computed any of the stored replicates."""

    @property
    def report(self) -> ReportConfig:
        return stored_report_options(self.config)

    @property
    def is_from_one_sample(self) -> bool:
        """Whether the study runs on pseudo-populations that were generated from one real sample."""
        return "pseudo_population" in self.config

    @property
    def redraw(self) -> dict[str, Any]:
        """The config's `redraw` block, which generates each replicate's population; empty unless there is one."""
        return dict(self.config["population"].get("redraw") or {})

    def as_dict(self) -> dict[str, Any]:
        """Return the manifest as the plain data that is stored. Optional fields that are None are left out."""
        data = self.model_dump()
        for record, fields in (
            (data, type(self).model_fields),
            (data.get("population"), StoredPopulation.model_fields),
        ):
            for name, field in fields.items():
                if record and record[name] is None and not field.is_required():
                    del record[name]
        return data


class StudyManifest(Manifest):
    """The manifest of one simulation study: its population, design, indicators and estimators."""

    seed: int
    population: StoredPopulation
    sample: dict[str, Any] | None = None
    """A summary of what was read from the real sample's file, if the study is based on a real sample."""
    design_hash: str
    indicators: list[str]
    threshold: float | str | None = None
    rates: list[str] = list(RATES)
    """The indicators that lie between 0 and 1. If `rows` is set, they are named as "variable/indicator"."""
    estimators: list[StoredEstimator]
    recommended: list[str] = ["robust_ratio"]
    """The methods that a study on pseudo-populations recommends, unless another method is clearly better."""
    replicates: int
    """The number of replicates that the folder should hold when the run is complete."""
    rows: list[tuple[str, str]] | None = None
    """The pairs of a variable or ratio and an indicator, in the order in which they are stored.

    It is None unless the config has `variables`, `ratios` or `breakdowns`.
    """
    facts: list[str] | None = None
    """The extra columns of estimates/ ("truth", "sample_size", "weight_sum"), for what varies by replicate."""
    files_read: dict[str, list[dict[str, str]]] | None = None
    """The files that the study's R scripts have read, as `store/files_read.py` keeps them."""

    @property
    def all_rows(self) -> list[tuple[str, str]]:
        """The stored pairs of a variable and an indicator. In a study without `rows`, the variable's name is empty."""
        return self.rows or [("", indicator) for indicator in self.indicators]

    @property
    def identity(self) -> str:
        """A hash of the seed, population and design. Studies with equal hashes share their samples and true values."""
        parts = [self.seed, self.population.response_hash, self.design_hash]
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]

    @property
    def fingerprints(self) -> dict[str, str]:
        return {estimator.name: estimator.fingerprint for estimator in self.estimators}

    @property
    def oracles(self) -> list[str]:
        """The names of the estimators that see the responses of unsampled units."""
        return [estimator.name for estimator in self.estimators if estimator.oracle]

    @property
    def has_population_weights(self) -> bool:
        return "weights" in self.config["population"]

    @property
    def is_of_first_release(self) -> bool:
        """Whether the manifest was written by simstudy's first release, which stored no summary of the columns."""
        return self.population.columns is None

    @property
    def estimators_without_stored_zeros(self) -> list[str]:
        """The names of the Horvitz-Thompson estimators, if simstudy's first release stored this study.

        In an unsampled domain, that release stored a missing value instead of their total of 0.
        """
        if not self.is_of_first_release:
            return []
        return [estimator.name for estimator in self.estimators if estimator.method == "ht"]


class StoredScenario(Record):
    """The manifest's description of one scenario: its label, its subfolder and the config values that it sets."""

    label: str
    folder: str
    values: dict[str, Any]


class ScenariosManifest(Manifest):
    """The manifest of a study with scenarios. Each scenario is a separate study in a subfolder."""

    scenarios: list[StoredScenario]
    synthetic: str | None
