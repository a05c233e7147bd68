"""What manifest.json holds. A field with a default is one that an earlier release did not write."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from simstudy.base.notes import Note, parse_note
from simstudy.config.schema import ReportConfig
from simstudy.indicators.definitions import RATES

FORMAT_VERSION = 2
"""The newest. A study gets it only if a release that knows version 1 alone would misread its results."""


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="allow")


def stored_report_options(config: Mapping[str, Any]) -> ReportConfig:
    """Return the `report` block of a stored config. A key that only a later release knows is ignored."""
    block = config.get("report", {})
    return ReportConfig(**{key: value for key, value in block.items() if key in ReportConfig.model_fields})


class StoredEstimator(Record):
    name: str
    method: str
    options: dict[str, Any]
    mse: dict[str, Any] | None
    family: str
    swept: dict[str, Any]
    oracle: bool
    fingerprint: str
    """Equal for estimators that give the same numbers on the same samples."""


class StoredPopulation(Record):
    hash: str
    response_hash: str
    """A hash of what the truth depends on."""
    column_hashes: dict[str, str]
    units: int
    synthetic: str | None
    notes: list[str]
    columns: list[dict[str, Any]] | None = None
    steps: list[dict[str, Any]] | None = None
    built: int | None = None
    """How many populations the replicates take in turn, if there are several."""

    @property
    def typed_notes(self) -> list[Note]:
        return [parse_note(line) for line in self.notes]

    @property
    def summary(self) -> dict[str, Any]:
        """What was read of its file, if that was kept."""
        return {} if self.columns is None else {"columns": self.columns, "steps": self.steps}


class Manifest(Record):
    format_version: int = 1
    name: str
    config: dict[str, Any]
    """The resolved config. It is kept as it was written, since its paths may no longer exist."""
    baseline: str
    versions: dict[str, str] = Field(default_factory=dict)
    contributing_versions: dict[str, list[str]] | None = None
    """Every version of each library that has computed a replicate."""

    @property
    def report(self) -> ReportConfig:
        return stored_report_options(self.config)

    @property
    def is_from_one_sample(self) -> bool:
        """Whether the populations were built from a real sample."""
        return "pseudo_population" in self.config

    @property
    def redraw(self) -> dict[str, Any]:
        """What draws each replicate's population, in a model-based study."""
        return dict(self.config["population"].get("redraw") or {})

    def as_dict(self) -> dict[str, Any]:
        """As it is stored. An optional field without a value is left out."""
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
    seed: int
    population: StoredPopulation
    sample: dict[str, Any] | None = None
    """What was read of a real sample's file, if the study rests on one."""
    design_hash: str
    indicators: list[str]
    threshold: float | str | None = None
    rates: list[str] = list(RATES)
    """The indicators that lie between 0 and 1."""
    estimators: list[StoredEstimator]
    recommended: list[str] = ["robust_ratio"]
    """The methods that a study from one sample keeps to, unless they are clearly beaten."""
    replicates: int
    """How many the folder is to hold."""
    rows: list[tuple[str, str]] | None = None
    """In a table: each variable or ratio with its indicator, in the order in which they are stored."""
    facts: list[str] | None = None
    """The further columns of estimates/, which say what differs between the replicates."""

    @property
    def all_rows(self) -> list[tuple[str, str]]:
        return self.rows or [("", indicator) for indicator in self.indicators]

    @property
    def identity(self) -> str:
        """Equal for studies with the same samples and the same truth."""
        parts = [self.seed, self.population.response_hash, self.design_hash]
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]

    @property
    def fingerprints(self) -> dict[str, str]:
        return {estimator.name: estimator.fingerprint for estimator in self.estimators}

    @property
    def oracles(self) -> list[str]:
        return [estimator.name for estimator in self.estimators if estimator.oracle]

    @property
    def has_population_weights(self) -> bool:
        return "weights" in self.config["population"]

    @property
    def is_of_first_release(self) -> bool:
        return self.population.columns is None

    @property
    def lacking_zeros(self) -> list[str]:
        """The estimators whose total of 0 in an unsampled domain the first release left out."""
        return [item.name for item in self.estimators if item.method == "ht"] if self.is_of_first_release else []


class StoredScenario(Record):
    label: str
    folder: str
    values: dict[str, Any]


class ScenariosManifest(Manifest):
    scenarios: list[StoredScenario]
    synthetic: str | None
