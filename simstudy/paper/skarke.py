"""Skarke et al.'s vignette on emdi's `ebp`: its printed output, its tables and Figures 1 to 6."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy import api
from simstudy.config.loader import load_config
from simstudy.errors import ConfigError
from simstudy.paper.datasets import prepare_bundled
from simstudy.paper.published import read_published
from simstudy.preparation.prepare import prepare_survey
from simstudy.publication.results import SurveyResults
from simstudy.report.figures import model_checks
from simstudy.report.figures.performance import strip_plot
from simstudy.report.parts import Chart, Part, Section, Table

_INCOME_FORMULA = (
    "gender + eqsize + cash + self_empl + unempl_ben + age_ben + surv_ben + sick_ben + dis_ben + rent + fam_allow"
    " + house_allow + cap_inv + tax_adj"
)
_FILE_NAMES = (("population", "sample"), ("eusilcA_pop", "eusilcA_smp"))
_POVERTY_LINE = 10885.33
"""The poverty threshold that the vignette uses for its published head counts."""
_TRANSFORMS = {"Box-Cox": "box_cox", "dual power": "dual_power", "log-shift": "log_shift"}
_SUMMARY_PARAMETERS = ["lambda", "marginal_r2", "conditional_r2", "icc"]
_SUMMARY_PARAMETERS += [
    f"{part}_{name}" for part in ("residual", "effect") for name in ("skewness", "kurtosis", "shapiro_w")
]
_RANDOMNESS_NOTE = (
    " The published estimates are means over a limited number of random populations, so they vary at random."
)


@dataclass(frozen=True)
class Households:
    """The household population and sample on which the vignette's examples are run."""

    config: dict[str, Any]
    """The part of a config that gives the population, the sample and the model."""
    state: str
    """The column that groups the districts into states."""
    size: str
    """The column with the number of people in a household."""
    is_austria: bool
    """Whether these are emdi's Austrian data, for which the vignette prints results."""


def households(path: Path | None) -> Households:
    """Choose the household data: emdi's population and sample if `path` leads to them, or else a newly drawn sample.

    `path` is a folder or a population file. Without emdi's pair of files, the sample is drawn with the design of the
    bundled study `poverty`: from the file at `path`, or from that study's synthetic population if `path` is None.
    """
    files = None if path is None else _find_file_pair(path)
    if files:
        population = {"file": files[0], "response": "eqIncome", "domain": "district"}
        config = {"population": population, "sample": {"file": files[1], "weights": "weight"}}
        return Households(
            config | {"models": {"income": _INCOME_FORMULA}, "threshold": _POVERTY_LINE}, "state", "eqsize", True
        )
    settings = {} if path is None else {"population.synthetic": None, "population.file": path}
    study = prepare_bundled("poverty", settings)
    selection = study.experiment.sample(1).selection
    study_config = study.loaded.config
    sample = study.population.table.to_pandas().iloc[selection.rows].assign(weight=selection.weights)
    config = {
        "population": study_config.population.model_dump(exclude_defaults=True),
        "sample": {"file": sample, "weights": "weight", "strata": ["region", "urban"]},
        "models": study_config.models,
    }
    return Households(config, "region", "members", False)


def _find_file_pair(path: Path) -> tuple[Path, Path] | None:
    """Return the population file and the sample file that `path` leads to, or None for a file without a sample.

    `path` is a folder, or the population file with the sample beside it. A folder without both raises a ConfigError.
    """
    for population, sample in _FILE_NAMES:
        candidates = sorted(path.glob(f"{population}.*")) if path.is_dir() else [path]
        for file in candidates:
            if population in file.name:
                sample_file = file.with_name(file.name.replace(population, sample))
                if sample_file.exists():
                    return file, sample_file
    if path.is_dir():
        raise ConfigError(f"--population austria={path}: the folder needs population.csv and sample.csv.")
    return None


def estimates(data: Households, root: Path, jobs: int | None, overwrite: bool) -> dict[str, SurveyResults]:
    """Run the equivalents of the vignette's calls of `ebp`, and return the results by the name of each run.

    Calls that share their indicators, level of aggregation and population weights form one run of `estimate`.
    """
    ebp = {"method": "ebp", "model": "income", "census": True}
    log = ebp | {"name": "log", "transform": "log", "draws": 500}
    bootstrap = {"method": "parametric_bootstrap", "draws": 50}
    fitted = [ebp | {"name": name, "transform": transform} for name, transform in _TRANSFORMS.items()]
    fitted.append(ebp | {"name": "weighted log", "transform": "log", "weighting": "moments", "mse": bootstrap})
    runs: dict[str, dict[str, Any]] = {
        "models": {
            "estimators": fitted,
            "indicators": ["head_count", "poverty_gap"],
            "report.diagnostics.estimators": [item["name"] for item in fitted],
        },
        "districts": {"estimators": [log], "indicators": ["mean", "gini", "head_count"]},
        "states": {"estimators": [log], "indicators": ["mean", "gini"], "population.aggregate_to": data.state},
        "persons": {
            "estimators": [log],
            "indicators": ["head_count", "head_count_single"],
            "population.weights": data.size,
            "plugins": [Path(__file__).with_name("single_households.py")],
        },
    }
    return {
        name: api.estimate(
            data.config | {"name": name}, root / name, jobs, settings=settings, overwrite=overwrite, report=False
        )
        for name, settings in runs.items()
    }


def sections(data: Households, runs: dict[str, SurveyResults]) -> list[Section]:
    """Return the sections of the report that reproduces the vignette, from the results of `estimates`."""
    published = read_published("skarke.csv")
    randomness_note = _RANDOMNESS_NOTE if data.is_austria else ""

    def table(name: str, caption: str, run: str, ours: pd.DataFrame) -> Table:
        """Make a table of our values; on Austria, with the published value wherever there is one."""
        ours = ours.rename(columns={"indicator": "quantity", "parameter": "quantity", "estimate": "value"})
        keys = [key for key in ("estimator", "domain", "quantity") if key in ours]
        ours = ours[[*keys, "value"]].rename(columns={"value": "ours"})
        if data.is_austria:
            theirs = published.loc[published["run"] == run, [*keys, "published"]].drop_duplicates(keys)
            ours = ours.merge(theirs, "left")
        return Table(name, caption, ours.reset_index(drop=True), significant=("ours", "published"))

    def printed(run: str, *indicators: str, count: int = 6) -> pd.DataFrame:
        """Return the estimates of the first few districts, which are those that the vignette prints."""
        rows = runs[run].estimates.query("indicator in @indicators")
        named = published.loc[published["run"] == run, "domain"] if data.is_austria else rows["domain"].unique()[:count]
        return rows[rows["domain"].isin(named)]

    models = runs["models"]
    parameters = models.parameters
    summaries = parameters[parameters["parameter"].isin(_SUMMARY_PARAMETERS)]
    is_weighted = summaries["estimator"] == "weighted log"
    coefficients = parameters.query("estimator == 'weighted log' and parameter.str.contains('beta')", engine="python")
    poverty = printed("models", "head_count", "poverty_gap").query("estimator in ['Box-Cox', 'weighted log']")
    weighted = models.estimates.query("estimator == 'weighted log' and indicator == 'head_count'")
    ginis = {name: runs[name].estimates.query("indicator == 'gini'")["estimate"] for name in ("districts", "states")}
    transformations: list[Part] = [
        Table("sizes", "The sizes of the sample and of the population, by district.", _size_summary(models)),
        table("transformations", "Each model's summary.", "models", summaries[~is_weighted]),
        *(_normal_plots(number, name, models) for number, name in enumerate(_TRANSFORMS, 1)),
    ]
    weights: list[Part] = [
        table("weighted_model", "The mixed model behind the weighted EBP.", "models", summaries[is_weighted]),
        Chart(
            "figure_4",
            "Figure 4. Checks of that model.",
            partial(model_checks.model_checks, *_diagnostic_tables(models)),
        ),
        table("coefficients", "Its coefficients with weights, and without.", "models", coefficients),
        table("poverty", f"Poverty without and with weights.{randomness_note}", "models", poverty),
        _strip_chart(
            5,
            "The weighted EBP's head count (%) and its CV (%)",
            "%",
            {"head count": 100 * weighted["estimate"], "CV": weighted["cv"]},
        ),
    ]
    levels: list[Part] = [
        table(
            "states",
            f"The states, with the random effect at the districts.{randomness_note}",
            "states",
            runs["states"].estimates,
        ),
        table("districts", "The first districts.", "districts", printed("districts", "mean", "gini", count=9)),
        Table(
            "from_districts",
            "A state's mean follows from its districts'; its Gini does not.",
            _states_from_districts(data, runs),
            significant=("own", "from_districts"),
        ),
        _strip_chart(6, "The Gini coefficient", "Gini", ginis),
    ]
    persons: list[Part] = [
        table(
            "households",
            "The head count of households.",
            "districts",
            printed("districts", "head_count").dropna(subset="estimate"),
        ),
        table(
            "persons",
            "The head count by household size, and among single households.",
            "persons",
            printed("persons", "head_count", "head_count_single"),
        ),
    ]
    return [
        Section("Data-driven transformations", transformations),
        Section("Informative sampling", weights),
        Section("A level of aggregation", levels),
        Section("Population weights", persons),
    ]


def _diagnostic_tables(results: SurveyResults, name: str = "weighted log") -> list[pd.DataFrame]:
    """Return the diagnostic tables of the estimator `name`: its units, its domain effects and its profile."""
    return [table[table["estimator"] == name] for table in results.diagnosis]


def _normal_plots(number: int, name: str, results: SurveyResults) -> Chart:
    """Make the vignette's figure `number`: Q-Q plots of the errors and district effects of the estimator `name`."""
    units, effects, _ = _diagnostic_tables(results, name)
    plots = {
        "Errors": partial(model_checks.normal_plot, values=units["residual"].to_numpy(), label="Standardised residual"),
        "Districts": partial(model_checks.normal_plot, values=effects["effect"].to_numpy(), label="Predicted effect"),
    }
    caption = f"Figure {number}. Normal plots under the {name} transformation."
    return Chart(f"figure_{number}", caption, partial(model_checks.titled_panels, plots))


def _strip_chart(number: int, description: str, label: str, rows: dict[str, "pd.Series[float]"]) -> Chart:
    """Make a strip plot, with a row for each entry of `rows`, in place of the vignette's map in figure `number`."""
    table = pd.DataFrame({name: values.reset_index(drop=True) for name, values in rows.items()}).T
    caption = f"Figure {number}. {description}. The vignette draws maps, whose boundaries are not among its data."
    return Chart(f"figure_{number}", caption, partial(strip_plot, {"": table}, label, "area"))


def _size_summary(results: SurveyResults) -> pd.DataFrame:
    """Tabulate the distribution of the districts' sample sizes and population sizes."""
    rows = results.estimates.drop_duplicates("domain")
    sizes = {"sample": rows["sample_size"][rows["sample_size"] > 0], "population": rows["population_size"]}
    summaries = [
        (name, len(values), values.sum(), *values.quantile([0, 0.25, 0.5, 0.75, 1]), values.mean())
        for name, values in sizes.items()
    ]
    return pd.DataFrame(summaries, columns=["of", "districts", "units", "min", "q1", "median", "q3", "max", "mean"])


def _states_from_districts(data: Households, runs: dict[str, SurveyResults]) -> pd.DataFrame:
    """Tabulate each state's estimates beside the averages of its districts' estimates, weighted by population size."""
    settings = {"estimators": [{"method": "ht"}], "population.aggregate_to": data.state}
    frame = prepare_survey(load_config(data.config, settings)).sample.frame
    districts = frame.domains.spread(np.array(frame.domains.labels))
    states = frame.areas.spread(np.array(frame.areas.labels))
    state_of = dict(zip(districts, states, strict=True))
    rows = runs["districts"].estimates.query("indicator != 'head_count'")
    rows = rows.assign(domain=rows["domain"].map(state_of), part=rows["estimate"] * rows["population_size"])
    sums = rows.groupby(["domain", "indicator"])[["part", "population_size"]].sum()
    state_estimates = runs["states"].estimates.set_index(["domain", "indicator"])["estimate"]
    return pd.DataFrame(
        {"own": state_estimates, "from_districts": sums["part"] / sums["population_size"]}
    ).reset_index()
