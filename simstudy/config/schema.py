"""The keys that a config may have, with their types and defaults. docs/config.md describes each key."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PlainSerializer,
    Tag,
    WithJsonSchema,
    model_validator,
)

from simstudy.base import limits
from simstudy.config.fields import Count, DataFile, File, Section, Seed, Text, Texts, as_list, is_r_file

Replicates = Annotated[Count, Field(le=limits.REPLICATES)]


class FileConfig(Section):
    """A data file, and the options that say how to read it where that cannot be detected."""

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


def _as_file_block(value: Any) -> Any:
    """Accept a bare path as short for the block `{file: path}`."""
    if isinstance(value, Mapping) and "file" not in value:
        raise ValueError("needs `file`")
    return value if isinstance(value, Mapping | FileConfig) else {"file": value}


def _serialise_file_block(table: FileConfig) -> Any:
    """Return a file's block for storing: only the path if no reading option is set, and otherwise a dict."""
    keys = table.model_dump(mode="json", exclude_defaults=True, exclude={"file"})
    name = str(table.file) if isinstance(table.file, Path) else "<DataFrame>"
    return {"file": name, **keys} if keys else name


SideTable = Annotated[
    FileConfig,
    BeforeValidator(_as_file_block, json_schema_input_type=str | FileConfig),
    PlainSerializer(_serialise_file_block),
]
"""An additional table that a config names: either its path, or a block with `file` and the options for reading it."""


def _name_or_function(value: Any) -> Any:
    if not (callable(value) or (isinstance(value, str) and value.strip())):
        raise ValueError("must be the name of a function in `file`")
    return value if callable(value) else value.strip()


def _name_of_function(function: Any) -> str:
    return str(getattr(function, "__name__", function))


FunctionName = Annotated[
    Any, BeforeValidator(_name_or_function), PlainSerializer(_name_of_function), WithJsonSchema({"type": "string"})
]
"""The name of a function in a file or, from Python, the function itself."""


class FunctionConfig(Section):
    """A function of the user's own, in R or in Python. `timeout` is the time limit for one call of R, in seconds."""

    file: File | None = None
    function: FunctionName
    options: Annotated[dict[str, Any], BeforeValidator(lambda block: block or {})] = Field(default_factory=dict)
    timeout: Annotated[float, Field(gt=0)] = 600.0

    @model_validator(mode="after")
    def _check_file(self) -> Self:
        if self.file is None and not callable(self.function):
            raise ValueError("`function` needs the `file` that defines it")
        return self


class InfluenceConfig(Section):
    """The removal of the `count` units with the largest Cook's distance under `model`, one at a time."""

    model: Text
    count: Count


class ContaminationConfig(Section):
    """Artificial outliers: the response is multiplied by `factor` in a random `share` of the units."""

    share: Annotated[float, Field(ge=0, le=1)] = 0.01
    factor: float = 10.0
    among: Text | None = None
    seed: Seed = 1


def _name_or_block(value: Any) -> str:
    """Return which form a config value has, "block" or "name", so that pydantic validates it as that form only."""
    return "block" if isinstance(value, Mapping | Section) else "name"


Synthetic = Annotated[
    Annotated[Text, Tag("name")] | Annotated[dict[str, Any], Tag("block")], Discriminator(_name_or_block)
]
"""A synthetic population: the name or path of a recipe, or the recipe itself."""


class PopulationConfig(FileConfig):
    """The population: where its data come from, its response and domains, and the steps that prepare it."""

    synthetic: Synthetic | None = None
    id: Text | None = None
    response: Text
    domain: Text
    derive: Annotated[dict[Text, Text], BeforeValidator(lambda block: block or {})] = Field(default_factory=dict)
    keep: Text | None = None
    missing: Literal["error", "drop"] = "error"
    drop_influential: InfluenceConfig | None = None
    contaminate: ContaminationConfig | None = None
    aggregate_to: Text | None = None
    weights: Text | None = None
    counts: Text | None = None
    redraw: dict[Text, Any] | None = None
    redrawn_predictors: Texts | None = None
    sample_only: Texts | None = None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if self.redrawn_predictors and not self.redraw:
            raise ValueError("`redrawn_predictors` names columns of `redraw`, so it needs that key")
        if both := set(self.redrawn_predictors or ()).intersection(self.sample_only or ()):
            raise ValueError(f"'{min(both)}' cannot be in both `redrawn_predictors` and `sample_only`")
        if self.counts and (self.id or self.weights):
            raise ValueError("with `counts` a row stands for several units, so leave out `id` and `weights`")
        if (self.file is None) == (self.synthetic is None):
            raise ValueError("give either `file` or `synthetic`")
        return self


class AreasConfig(FileConfig):
    """Area-level data: one row for each domain, with its direct estimate and standard error."""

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
    redrawn_predictors: Texts | None = None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if (self.file is None) == (self.synthetic is None):
            raise ValueError("give either `file` or `synthetic`")
        if bool(self.redraw) != bool(self.truth):
            raise ValueError("a simulation needs both `redraw` and `truth`, which names the column of the true values")
        return self


class UnsampledConfig(Section):
    """A number of randomly chosen domains that get no sample. With `anew`, they are chosen again in each replicate."""

    count: Count
    anew: bool = True


class ClusterConfig(Section):
    """Two-stage sampling: `column` identifies the clusters, and each selected cluster gives up to `units` units."""

    column: Text
    units: Count


class NonResponseConfig(Section):
    """Simulated non-response: each unit's probability of responding, and how the respondents are reweighted."""

    probability: Text
    reweight: Literal["classes", "probability", "none"] = "classes"
    classes: Texts | None = None


_DESIGN_FUNCTION_KEYS = ("file", "function", "columns", "options", "timeout", "variance")


class DesignConfig(Section):
    """The sample design of a simulation study: its strata, allocation and method of selection."""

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
    selection: Literal["fixed_size", "poisson"] | None = None
    file: File | None = None
    function: FunctionName | None = None
    columns: Texts | None = None
    options: dict[str, Any] | None = None
    timeout: Annotated[float, Field(gt=0)] | None = None
    variance: Literal["none", "stratified", "with_replacement", "poisson"] | None = None

    def _given_keys(self) -> list[str]:
        return [key for key in sorted(self.model_fields_set) if getattr(self, key)]

    def _check_function_keys(self) -> Self:
        if not (self.function and (self.file or callable(self.function))):
            raise ValueError("a design of your own needs both `file` and `function`")
        for key in self._given_keys():
            if key not in (*_DESIGN_FUNCTION_KEYS, "size", "fixed", "nonresponse"):
                raise ValueError(
                    f"the `function` draws the whole sample, so the design takes no `{key}`. Do that in the function, "
                    "which can return each row's `stratum` and `cluster`"
                )
        return self

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if self.file or self.function:
            return self._check_function_keys()
        if for_function := [key for key in self._given_keys() if key in _DESIGN_FUNCTION_KEYS]:
            raise ValueError(f"`{for_function[0]}` is for a design of your own, which needs `file` and `function`")
        if self.samples:
            conflicting = [key for key in self._given_keys() if key not in ("samples", "strata")]
            if conflicting:
                raise ValueError(f"`samples` are already drawn, so they take no `{conflicting[0]}`, only `strata`")
            return self
        if self.allocation == "precision" and self.unsampled:
            raise ValueError("`allocation: precision` needs a sample in every domain, so it takes no `unsampled`")
        if (self.allocation == "precision") != bool(self.cv or self.overall_cv):
            raise ValueError(
                "`allocation: precision` needs `cv`, `overall_cv` or both, and no other allocation takes them"
            )
        for key in ("size", "pps", "clusters", "nonresponse", "unreliable"):
            if self.allocation == "precision" and getattr(self, key):
                raise ValueError(
                    "`allocation: precision` finds the size of a stratified simple random sample, so it takes no "
                    f"`{key}`"
                )
        if self.allocation == "precision" and self.selection == "poisson":
            raise ValueError(
                "`allocation: precision` is for a sample of fixed size, so it takes no `selection: poisson`"
            )
        for_neyman = ("size", "variable") if self.strata else ("size",)
        needed = {"neyman": for_neyman, "table": ("table",), "precision": ("variable",)}
        for key in needed.get(self.allocation, ("size",)):
            if getattr(self, key) is None:
                is_default = "allocation" not in self.model_fields_set
                if is_default and key == "size":
                    raise ValueError("give the sample's `size`")
                default = ", which is the default," if is_default else ""
                remedy = ". Name one, or set `allocation` to `proportional` or `equal`" if is_default else ""
                raise ValueError(f"`allocation: {self.allocation}`{default} needs `{key}`{remedy}")
        if self.table is not None and self.allocation != "table":
            raise ValueError("`table` needs `allocation: table`")
        return self


class ReplicateWeightsConfig(Section):
    """The replicate weights of a real sample, and how a variance is computed from them."""

    columns: Annotated[Texts, Field(min_length=1)]
    exclude: Texts = ()
    method: Literal["jackknife", "brr", "bootstrap", "successive_difference"] | None = None
    rho: Annotated[float, Field(ge=0, lt=1)] = 0.0
    scale: Annotated[tuple[Annotated[float, Field(ge=0)], ...], BeforeValidator(as_list)] = ()
    centre: Literal["replicates", "estimate"] = "replicates"
    multipliers: bool = False

    @model_validator(mode="before")
    @classmethod
    def _accept_columns_only(cls, value: Any) -> Any:
        """Accept a column pattern or a list of columns as short for the block `{columns: ...}`."""
        return {"columns": value} if isinstance(value, str | list) else value

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if (self.method is None) == (not self.scale):
            raise ValueError("give `columns` with either `method` or `scale`, as in {columns: rep*, method: jackknife}")
        if self.rho and self.method != "brr":
            raise ValueError("`rho` is Fay's factor, so it needs `method: brr`")
        return self


class SampleConfig(FileConfig):
    """A real sample: its data file, its weights and the design by which it was drawn."""

    file: DataFile
    weights: Text | None = None
    domain: Text | None = None
    other_domains: Literal["refuse", "fit"] | None = None
    strata: Texts = ()
    clusters: Annotated[Text | Texts, Field(union_mode="left_to_right")] | None = None
    fpc: bool | None = None
    calibrated_on: Text | None = None
    replicate_weights: ReplicateWeightsConfig | None = None
    derived: bool | None = None
    keep: Text | None = None
    missing: Literal["error", "drop", "each"] = "error"
    rescale_weights: bool | None = None

    @property
    def cluster_columns(self) -> tuple[str, ...]:
        """The column of the clusters of each stage, starting with the first."""
        return (self.clusters,) if isinstance(self.clusters, str) else self.clusters or ()

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if len(self.cluster_columns) > 2 or len(set(self.cluster_columns)) < len(self.cluster_columns):
            raise ValueError("`clusters` takes the column of the first stage, and at most one other for the second")
        for key in ("calibrated_on", "replicate_weights", "rescale_weights"):
            if getattr(self, key) and not self.weights:
                raise ValueError(f"`{key}` needs `weights`")
        return self


class MseConfig(Section):
    """An MSE estimator. Any further keys are options of that MSE estimator, which validates them itself."""

    model_config = ConfigDict(extra="allow")

    method: Text
    draws: Annotated[Count, Field(ge=2, le=limits.DRAWS)] = 200
    replicates: Count | None = None

    @model_validator(mode="before")
    @classmethod
    def _accept_name_only(cls, value: Any) -> Any:
        """Accept a bare name as short for the block `{method: name}`."""
        return {"method": value} if isinstance(value, str) else value


PYTHON_FUNCTION = "python"
"""The `method` of an estimator that names a function in a Python file."""


class EstimatorConfig(Section):
    """An estimator. Any further keys are options of its method, and are validated against the method's signature."""

    model_config = ConfigDict(extra="allow")

    name: Text | None = None
    method: Text
    sweep: dict[Text, Annotated[tuple[Any, ...], Field(min_length=1), BeforeValidator(as_list)]] = Field(
        default_factory=dict
    )
    mse: MseConfig | None = None

    @model_validator(mode="before")
    @classmethod
    def _method_from_file(cls, value: Any) -> Any:
        """Accept `file` and `function` in place of `method`. The file's suffix says whether it is in R or in Python."""
        if isinstance(value, Mapping) and "method" not in value and {"file", "function"} <= value.keys():
            return {"name": value["function"], "method": "r" if is_r_file(value["file"]) else PYTHON_FUNCTION, **value}
        return value


class PseudoPopulationConfig(Section):
    """A study from one real sample, which runs on `count` pseudo-populations built by matching on `match`."""

    match: Annotated[Texts, Field(min_length=1)]
    count: Annotated[Count, Field(ge=2, le=limits.PSEUDO_POPULATIONS)] = 20


class DiagnosticsConfig(Section):
    """The replicate and the estimators for which the report plots model diagnostics."""

    replicate: Count = 1
    estimators: Texts = ()


class MapConfig(Section):
    """A GeoJSON file with the domains' boundaries. `key` is the property that holds each domain's code."""

    file: File
    key: Text


def _in_per_cent(level: Any) -> Any:
    """Convert a confidence level that is given as a fraction, such as 0.95, to per cent. Other values are unchanged."""
    return round(100 * level, 10) if isinstance(level, float) and 0 < level < 1 else level


class MeasureConfig(FunctionConfig):
    """A performance measure that a function computes. Its columns are called `name`, or else like the function."""

    name: Text | None = None


def _name_of_measure(measure: str | MeasureConfig) -> str:
    return measure if isinstance(measure, str) else measure.name or _name_of_function(measure.function)


def _as_measures(value: Any) -> Any:
    return [value] if isinstance(value, Mapping) else as_list(value)


Measures = Annotated[
    tuple[
        Annotated[Annotated[Text, Tag("name")] | Annotated[MeasureConfig, Tag("block")], Discriminator(_name_or_block)],
        ...,
    ],
    BeforeValidator(_as_measures),
]


MIN_CONTRIBUTORS = 3
"""The usual smallest number of contributors to a cell that may be published."""


class ConfidentialConfig(Section):
    """The rules for confidential cells: the smallest number of `contributors`, and `p` for the p% rule."""

    contributors: Annotated[int, Field(ge=1)] = MIN_CONTRIBUTORS
    p: Annotated[float, Field(gt=0, le=100)] | None = None


class ReportConfig(Section):
    """The options of the report and of the published tables."""

    baseline: Text | None = None
    overall: bool = False
    diagnostics: DiagnosticsConfig | None = None
    map: MapConfig | None = None
    workbook: bool = False
    byte_order_mark: bool = False
    measures: Measures = ()
    level: Annotated[float, BeforeValidator(_in_per_cent), Field(ge=50, lt=100)] = 95.0
    intervals: Literal["normal", "student"] | None = None
    cv_limit: Annotated[float, Field(gt=0)] | None = None
    target_rrmse: Annotated[tuple[Annotated[float, Field(gt=0)], ...], BeforeValidator(as_list)] = ()
    by: Texts | None = None
    confidential: ConfidentialConfig | None = None
    title: Text | None = None
    labels: dict[Text, Text] | None = None

    @property
    def measure_names(self) -> tuple[str, ...]:
        return tuple(map(_name_of_measure, self.measures))

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        labels = list((self.labels or {}).values())
        if shared := [label for label in labels if labels.count(label) > 1]:
            raise ValueError(
                f"two names have the label '{shared[0]}' in `labels`, so a reader could not tell them apart"
            )
        if repeated := [name for name in self.measure_names if self.measure_names.count(name) > 1]:
            raise ValueError(f"'{repeated[0]}' is listed twice in `measures`")
        return self


def _as_variable_blocks(value: Any) -> Any:
    """Expand the short forms of `variables` into a block of keys for each variable.

    A variable may be given by a column's name alone. Its response is by default the column with the variable's name.
    """
    if isinstance(value, str | list | tuple):
        value = {name: name for name in as_list(value)}
    if not isinstance(value, Mapping):
        return value
    blocks = {name: item if isinstance(item, Mapping) else {"response": item or name} for name, item in value.items()}
    return {name: {"response": name, **item} for name, item in blocks.items()}


Variables = Annotated[dict[Text, dict[Text, Text]], BeforeValidator(_as_variable_blocks)]
DOMAIN = "domain"
"""The name of the breakdown whose cells are the domains themselves."""


class PrecisionConfig(Section):
    """A stopping rule: run replicates until the Monte Carlo error is small enough, but no more than `max`.

    `precision` is the relative Monte Carlo error that every estimator's mean RRMSE must reach.
    """

    precision: Annotated[float, Field(gt=0, lt=1)]
    max: Replicates = 20_000


def _count_or_rule(replicates: Any) -> str:
    """Return which form `replicates` has: "rule" for a stopping rule, or "count" for a fixed number."""
    return "rule" if isinstance(replicates, Mapping | PrecisionConfig) else "count"


class Config(Section):
    """The complete config of a simulation study, or of the estimation from a real survey."""

    name: Text
    seed: Seed = 1
    replicates: Annotated[
        Annotated[Replicates, Tag("count")] | Annotated[PrecisionConfig, Tag("rule")], Discriminator(_count_or_rule)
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
        """Whether the config describes a simulation study, rather than only a real survey."""
        return self.design is not None or self.pseudo_population is not None or bool(self.areas and self.areas.redraw)

    @property
    def is_table(self) -> bool:
        """Whether the estimates are given by variable and breakdown, as `variables`, `ratios` or `breakdowns` asks."""
        return bool(self.variables or self.ratios or self.breakdowns)

    @property
    def responses(self) -> dict[str, str]:
        """The name of each variable's response column, by the variable's name."""
        given = self.variables or {self.population.response: {"response": self.population.response}}
        return {name: keys["response"] for name, keys in given.items()}

    @property
    def aliases(self) -> dict[str, dict[str, str]]:
        """For each variable, a mapping from the names that estimators use to the columns that they stand for.

        For example, `previous` may stand for `wages_2022` in one variable, and for `sales_2022` in another.
        """
        given = self.variables or {self.population.response: {}}
        return {
            name: {key: column for key, column in keys.items() if key != "response"} for name, keys in given.items()
        }

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if DOMAIN in (self.breakdowns or ()):
            raise ValueError(f"`breakdowns` always has the domains, as `{DOMAIN}`, so give yours another name")
        if shared_names := sorted((self.ratios or {}).keys() & self.responses.keys()):
            raise ValueError(f"'{shared_names[0]}' names both a variable and a ratio")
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
