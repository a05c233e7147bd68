"""What a config may say. docs/config.md describes each key."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Discriminator, Field, PlainSerializer, Tag, model_validator

from simstudy.base import limits
from simstudy.config.fields import Count, DataFile, File, Section, Seed, Text, Texts, as_list

Replicates = Annotated[Count, Field(le=limits.REPLICATES)]


class FileConfig(Section):
    """A data file, and the options that settle how it is read where it cannot be detected."""

    file: DataFile = None
    encoding: Text | None = None
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    quotes: bool | None = None
    decimal: Literal[".", ","] | None = None
    missing_codes: Texts = ()
    sheet: Text | None = None
    value_labels: bool | None = None
    totals_row: Literal["drop", "keep"] | None = None
    header_rows: Count | None = None
    skip_rows: Annotated[int, Field(ge=0)] | None = None


def _file_alone(value: Any) -> Any:
    if isinstance(value, Mapping) and "file" not in value:
        raise ValueError("needs `file`")
    return value if isinstance(value, Mapping | FileConfig) else {"file": value}


def _short_if_plain(table: FileConfig) -> Any:
    keys = table.model_dump(mode="json", exclude_defaults=True, exclude={"file"})
    name = str(table.file) if isinstance(table.file, Path) else "<DataFrame>"
    return {"file": name, **keys} if keys else name


SideTable = Annotated[
    FileConfig,
    BeforeValidator(_file_alone, json_schema_input_type=str | FileConfig),
    PlainSerializer(_short_if_plain),
]
"""A further table that a config names: its file alone, or a block with `file` and the keys that go beside it."""


class InfluenceConfig(Section):
    model: Text
    count: Count


class ContaminationConfig(Section):
    share: Annotated[float, Field(ge=0, le=1)] = 0.01
    factor: float = 10.0
    among: Text | None = None
    seed: Seed = 1


def _name_or_block(value: Any) -> str:
    return "block" if isinstance(value, Mapping | Section) else "name"


Synthetic = Annotated[
    Annotated[Text, Tag("name")] | Annotated[dict[str, Any], Tag("block")], Discriminator(_name_or_block)
]
"""A recipe's name or path, or the recipe itself."""


class PopulationConfig(FileConfig):
    synthetic: Synthetic | None = None
    id: Text | None = None
    response: Text
    domain: Text
    derive: Annotated[dict[Text, Text], BeforeValidator(lambda lines: lines or {})] = Field(default_factory=dict)
    keep: Text | None = None
    missing: Literal["error", "drop"] = "error"
    drop_influential: InfluenceConfig | None = None
    contaminate: ContaminationConfig | None = None
    aggregate_to: Text | None = None
    weights: Text | None = None
    counts: Text | None = None
    redraw: dict[Text, Any] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.counts and (self.id or self.weights):
            raise ValueError("with `counts` a row is no single unit, so it has no `id` and no `weights`")
        if (self.file is None) == (self.synthetic is None):
            raise ValueError("give either `file` or `synthetic`")
        return self


class AreasConfig(FileConfig):
    synthetic: Synthetic | None = None
    domain: Text
    estimate: Text
    standard_error: Text
    sample_size: Text | None = None
    population_size: Text | None = None
    derive: dict[Text, Text] = Field(default_factory=dict)
    keep: Text | None = None
    missing: Literal["error", "drop"] = "error"
    redraw: dict[Text, Any] | None = None
    truth: Text | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.file is None) == (self.synthetic is None):
            raise ValueError("give either `file` or `synthetic`")
        if bool(self.redraw) != bool(self.truth):
            raise ValueError("a simulation needs both `redraw` and `truth`, which names the column of the true values")
        return self


class UnsampledConfig(Section):
    count: Count
    anew: bool = True


class ClusterConfig(Section):
    column: Text
    units: Count


class NonResponseConfig(Section):
    probability: Text
    reweight: Literal["classes", "probability", "none"] = "classes"
    classes: Texts | None = None


class DesignConfig(Section):
    strata: Texts = ()
    allocation: Literal["neyman", "proportional", "equal", "power", "table", "precision"] = "neyman"
    variable: Text | None = None
    size: Count | None = None
    minimum: Annotated[int, Field(ge=0)] = 1
    power: Annotated[float, Field(ge=0, le=1)] = 0.5
    cv: Annotated[float, Field(gt=0)] | None = None
    overall_cv: Annotated[float, Field(gt=0)] | None = None
    unreliable: tuple[dict[Text, Text], ...] = ()
    table: SideTable | None = None
    fit_table: bool = False
    take_all: Text | None = None
    pps: Text | None = None
    clusters: ClusterConfig | None = None
    nonresponse: NonResponseConfig | None = None
    unsampled: (
        Annotated[
            Annotated[Texts, Tag("name")] | Annotated[UnsampledConfig, Tag("block")], Discriminator(_name_or_block)
        ]
        | None
    ) = None
    fixed: bool = False
    samples: SideTable | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.samples:
            others = [key for key in sorted(self.model_fields_set - {"samples", "strata"}) if getattr(self, key)]
            if others:
                raise ValueError(f"`samples` are already drawn, so they take no `{others[0]}`, only `strata`")
            return self
        if self.allocation == "precision" and self.unsampled:
            raise ValueError("`allocation: precision` needs a sample in every domain, so it takes no `unsampled`")
        if (self.allocation == "precision") != bool(self.cv or self.overall_cv):
            raise ValueError("`allocation: precision`, and no other, needs `cv`, `overall_cv` or both")
        for key in ("size", "pps", "clusters", "nonresponse", "unreliable"):
            if self.allocation == "precision" and getattr(self, key):
                raise ValueError(
                    "`allocation: precision` finds the size of a stratified simple random sample, so it takes no "
                    f"`{key}`"
                )
        needed = {"neyman": ("size", "variable"), "table": ("table",), "precision": ("variable",)}
        for key in needed.get(self.allocation, ("size",)):
            if getattr(self, key) is None:
                raise ValueError(f"`allocation: {self.allocation}` needs `{key}`")
        if self.table is not None and self.allocation != "table":
            raise ValueError("`table` needs `allocation: table`")
        if self.take_all and self.clusters:
            raise ValueError("`take_all` picks units, so it cannot be combined with `clusters`")
        return self


class ReplicateWeightsConfig(Section):
    columns: Annotated[Texts, Field(min_length=1)]
    exclude: Texts = ()
    method: Literal["jackknife", "brr", "bootstrap", "successive_difference"] | None = None
    rho: Annotated[float, Field(ge=0, lt=1)] = 0.0
    scale: Annotated[tuple[Annotated[float, Field(ge=0)], ...], BeforeValidator(as_list)] = ()
    centre: Literal["replicates", "estimate"] = "replicates"
    multipliers: bool = False

    @model_validator(mode="before")
    @classmethod
    def _not_columns_alone(cls, value: Any) -> Any:
        return {"columns": value} if isinstance(value, str | list) else value

    @model_validator(mode="after")
    def _one_scale(self) -> Self:
        if (self.method is None) == (not self.scale):
            raise ValueError("give `columns` with either `method` or `scale`, as in {columns: rep*, method: jackknife}")
        if self.rho and self.method != "brr":
            raise ValueError("`rho` is Fay's factor, for `method: brr`")
        return self


class SampleConfig(FileConfig):
    file: DataFile
    weights: Text | None = None
    domain: Text | None = None
    other_domains: Literal["refuse", "fit"] | None = None
    strata: Texts = ()
    clusters: Text | None = None
    calibrated_on: Text | None = None
    replicate_weights: ReplicateWeightsConfig | None = None
    derived: bool | None = None
    keep: Text | None = None
    missing: Literal["error", "drop"] = "error"
    rescale_weights: bool | None = None

    @model_validator(mode="after")
    def _has_weights(self) -> Self:
        for key in ("calibrated_on", "replicate_weights", "rescale_weights"):
            if getattr(self, key) and not self.weights:
                raise ValueError(f"`{key}` needs `weights`")
        return self


class MseConfig(Section):
    """Keys other than these are the MSE estimator's own options, which it validates."""

    model_config = ConfigDict(extra="allow")

    method: Text
    draws: Annotated[Count, Field(ge=2, le=limits.DRAWS)] = 200
    replicates: Count | None = None

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, value: Any) -> Any:
        return {"method": value} if isinstance(value, str) else value


class EstimatorConfig(Section):
    """Keys other than these are the method's options, which its own signature validates."""

    model_config = ConfigDict(extra="allow")

    name: Text | None = None
    method: Text
    sweep: dict[Text, Annotated[tuple[Any, ...], Field(min_length=1), BeforeValidator(as_list)]] = Field(
        default_factory=dict
    )
    mse: MseConfig | None = None


class PseudoPopulationConfig(Section):
    match: Annotated[Texts, Field(min_length=1)]
    count: Annotated[Count, Field(ge=2, le=limits.PSEUDO_POPULATIONS)] = 20


class DiagnosticsConfig(Section):
    replicate: Count = 1
    estimators: Texts = ()


class MapConfig(Section):
    file: File
    key: Text


def _in_per_cent(level: Any) -> Any:
    return round(100 * level, 10) if isinstance(level, float) and 0 < level < 1 else level


class ReportConfig(Section):
    baseline: Text | None = None
    overall: bool = False
    diagnostics: DiagnosticsConfig | None = None
    map: MapConfig | None = None
    workbook: bool = False
    byte_order_mark: bool = False
    measures: Texts = ()
    level: Annotated[float, BeforeValidator(_in_per_cent), Field(ge=50, lt=100)] = 95.0
    cv_limit: Annotated[float, Field(gt=0)] | None = None
    target_rrmse: Annotated[tuple[Annotated[float, Field(gt=0)], ...], BeforeValidator(as_list)] = ()


def _variables(value: Any) -> Any:
    """A column's name alone is a variable, and a variable's response is by default the column of its name."""
    if isinstance(value, str | list | tuple):
        value = {name: name for name in as_list(value)}
    if not isinstance(value, Mapping):
        return value
    keys = {name: item if isinstance(item, Mapping) else {"response": item or name} for name, item in value.items()}
    return {name: {"response": name, **item} for name, item in keys.items()}


Variables = Annotated[dict[Text, dict[Text, Text]], BeforeValidator(_variables)]
DOMAIN = "domain"
"""The breakdown that is the domains themselves."""


class PrecisionConfig(Section):
    precision: Annotated[float, Field(gt=0, lt=1)]
    max: Replicates = 20_000


def _form(replicates: Any) -> str:
    return "rule" if isinstance(replicates, Mapping | PrecisionConfig) else "count"


class Config(Section):
    name: Text
    seed: Seed = 1
    replicates: Annotated[
        Annotated[Replicates, Tag("count")] | Annotated[PrecisionConfig, Tag("rule")], Discriminator(_form)
    ] = 1000
    population: PopulationConfig
    design: DesignConfig | None = None
    sample: SampleConfig | None = None
    areas: AreasConfig | None = None
    pseudo_population: PseudoPopulationConfig | None = None
    models: dict[Text, Text] = Field(default_factory=dict)
    variables: Variables | None = None
    ratios: dict[Text, Text] | None = None
    breakdowns: dict[Text, Texts] | None = None
    indicators: Annotated[Texts, Field(min_length=1)] = ("total",)
    threshold: Annotated[float | Text, Field(union_mode="left_to_right")] | None = None
    plugins: Annotated[tuple[File, ...], BeforeValidator(as_list)] = ()
    estimators: Annotated[tuple[EstimatorConfig, ...], Field(min_length=1)]
    scenarios: dict[str, tuple[Any, ...]] | tuple[dict[str, Any], ...] = Field(default_factory=dict)
    report: ReportConfig = ReportConfig()

    @property
    def is_study(self) -> bool:
        return self.design is not None or self.pseudo_population is not None or bool(self.areas and self.areas.redraw)

    @property
    def is_table(self) -> bool:
        """Whether its figures are by variable and breakdown."""
        return bool(self.variables or self.ratios or self.breakdowns)

    @property
    def responses(self) -> dict[str, str]:
        """Each variable's column."""
        given = self.variables or {self.population.response: {"response": self.population.response}}
        return {name: keys["response"] for name, keys in given.items()}

    @property
    def aliases(self) -> dict[str, dict[str, str]]:
        """For each variable, the columns that estimators read under another name."""
        given = self.variables or {self.population.response: {}}
        return {name: {key: item for key, item in keys.items() if key != "response"} for name, keys in given.items()}

    @model_validator(mode="after")
    def _design_or_sample(self) -> Self:
        if DOMAIN in (self.breakdowns or ()):
            raise ValueError(f"`breakdowns` always has the domains, as `{DOMAIN}`, so give yours another name")
        if twice := sorted((self.ratios or {}).keys() & self.responses.keys()):
            raise ValueError(f"'{twice[0]}' names both a variable and a ratio")
        if self.ratios and "total" not in self.indicators:
            raise ValueError("`ratios` are of totals, so `indicators` must have `total`")
        if self.variables and self.pseudo_population:
            raise ValueError("`pseudo_population` builds one response, so it cannot be combined with `variables`")
        for key in ("drop_influential", "contaminate"):
            if self.variables and getattr(self.population, key):
                raise ValueError(f"`population.{key}` is for one response, so it cannot be combined with `variables`")
        if self.design is None and self.sample is None and self.areas is None:
            raise ValueError("give `design` for a simulation study, or `sample` for a real survey")
        if self.population.counts and self.is_study and not self.areas:
            raise ValueError("a simulation draws single units, so it cannot use `population.counts`")
        if self.pseudo_population and self.sample is None:
            raise ValueError("`pseudo_population` needs the `sample` that it is built from")
        return self
