"""Skarke et al.'s vignette on emdi's `ebp`: its printed output, its tables and Figures 1 to 6."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy import api
from simstudy.base import bundled
from simstudy.config.loader import load_config
from simstudy.errors import ConfigError
from simstudy.paper.published import read_published
from simstudy.preparation.prepare import prepare_study, prepare_survey
from simstudy.publication.results import SurveyResults
from simstudy.report.figures import model_checks
from simstudy.report.figures.performance import strips
from simstudy.report.parts import Chart, Part, Section, Table

_INCOMES = (
    "gender + eqsize + cash + self_empl + unempl_ben + age_ben + surv_ben + sick_ben + dis_ben + rent + fam_allow"
    " + house_allow + cap_inv + tax_adj"
)
_FILE_NAMES = (("population", "sample"), ("eusilcA_pop", "eusilcA_smp"))
_POVERTY_LINE = 10885.33
"""The vignette's threshold, which the published head counts rest on."""
_TRANSFORMS = {"Box-Cox": "box_cox", "dual power": "dual_power", "log-shift": "log_shift"}
_SUMMARY = ["lambda", "marginal_r2", "conditional_r2", "icc"]
_SUMMARY += [f"{part}_{name}" for part in ("residual", "effect") for name in ("skewness", "kurtosis", "shapiro_w")]
_NOISE = " The published estimates are means over a limited number of random populations, so they differ by chance."


@dataclass(frozen=True)
class Households:
    config: dict[str, Any]
    state: str
    size: str
    is_austria: bool


def households(path: Path | None) -> Households:
    """Find emdi's two files, in a folder or by the population's name. Other households are sampled as in `poverty`."""
    files = None if path is None else _pair(path)
    if files:
        population = {"file": files[0], "response": "eqIncome", "domain": "district"}
        config = {"population": population, "sample": {"file": files[1], "weights": "weight"}}
        return Households(
            config | {"models": {"income": _INCOMES}, "threshold": _POVERTY_LINE}, "state", "eqsize", True
        )
    own = {} if path is None else {"population.synthetic": None, "population.file": path}
    study = prepare_study(load_config(bundled.studies()["poverty"], own), quietly=True)
    selection = study.experiment.sample(1).selection
    given = study.loaded.config
    drawn = study.population.table.to_pandas().iloc[selection.rows].assign(weight=selection.weights)
    config = {
        "population": given.population.model_dump(exclude_defaults=True),
        "sample": {"file": drawn, "weights": "weight", "strata": ["region", "urban"]},
        "models": given.models,
    }
    return Households(config, "region", "members", False)


def _pair(path: Path) -> tuple[Path, Path] | None:
    for population, sample in _FILE_NAMES:
        candidates = sorted(path.glob(f"{population}.*")) if path.is_dir() else [path]
        for file in candidates:
            if population in file.name:
                other = file.with_name(file.name.replace(population, sample))
                if other.exists():
                    return file, other
    if path.is_dir():
        raise ConfigError(f"--population austria={path}: the folder needs population.csv and sample.csv.")
    return None


def estimates(data: Households, root: Path, jobs: int | None, overwrite: bool) -> dict[str, SurveyResults]:
    """The vignette's calls of `ebp`, grouped by what they share."""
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
    published = read_published("skarke.csv")
    noise = _NOISE if data.is_austria else ""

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
    summaries = parameters[parameters["parameter"].isin(_SUMMARY)]
    is_weighted = summaries["estimator"] == "weighted log"
    coefficients = parameters.query("estimator == 'weighted log' and parameter.str.contains('beta')", engine="python")
    poverty = printed("models", "head_count", "poverty_gap").query("estimator in ['Box-Cox', 'weighted log']")
    weighted = models.estimates.query("estimator == 'weighted log' and indicator == 'head_count'")
    ginis = {name: runs[name].estimates.query("indicator == 'gini'")["estimate"] for name in ("districts", "states")}
    transformations: list[Part] = [
        Table("sizes", "The sizes of the sample and of the population, by district.", _sizes(models)),
        table("transformations", "Each model's summary.", "models", summaries[~is_weighted]),
        *(_normal_plots(number, name, models) for number, name in enumerate(_TRANSFORMS, 1)),
    ]
    weights: list[Part] = [
        table("weighted_model", "The mixed model behind the weighted EBP.", "models", summaries[is_weighted]),
        Chart("figure_4", "Figure 4. Checks of that model.", partial(model_checks.model_checks, *_checks(models))),
        table("coefficients", "Its coefficients with weights, and without.", "models", coefficients),
        table("poverty", f"Poverty without and with weights.{noise}", "models", poverty),
        _dots(
            5,
            "The weighted EBP's head count (%) and its CV (%)",
            "%",
            {"head count": 100 * weighted["estimate"], "CV": weighted["cv"]},
        ),
    ]
    levels: list[Part] = [
        table(
            "states",
            f"The states, with the random effect at the districts.{noise}",
            "states",
            runs["states"].estimates,
        ),
        table("districts", "The first districts.", "districts", printed("districts", "mean", "gini", count=9)),
        Table(
            "from_districts",
            "A state's mean follows from its districts'; its Gini does not.",
            _summed(data, runs),
            significant=("own", "from_districts"),
        ),
        _dots(6, "The Gini coefficient", "Gini", ginis),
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


def _checks(results: SurveyResults, name: str = "weighted log") -> list[pd.DataFrame]:
    return [table[table["estimator"] == name] for table in results.diagnosis]


def _normal_plots(number: int, name: str, results: SurveyResults) -> Chart:
    units, effects, _ = _checks(results, name)
    plots = {
        "Errors": partial(model_checks.normal_plot, values=units["residual"].to_numpy(), label="Standardised residual"),
        "Districts": partial(model_checks.normal_plot, values=effects["effect"].to_numpy(), label="Predicted effect"),
    }
    caption = f"Figure {number}. Normal plots under the {name} transformation."
    return Chart(f"figure_{number}", caption, partial(model_checks.titled_panels, plots))


def _dots(number: int, what: str, label: str, rows: dict[str, "pd.Series[float]"]) -> Chart:
    table = pd.DataFrame({name: values.reset_index(drop=True) for name, values in rows.items()}).T
    caption = f"Figure {number}. {what}. The vignette draws maps, whose boundaries are not among its data."
    return Chart(f"figure_{number}", caption, partial(strips, {"": table}, label, "area"))


def _sizes(results: SurveyResults) -> pd.DataFrame:
    rows = results.estimates.drop_duplicates("domain")
    sizes = {"sample": rows["sample_size"][rows["sample_size"] > 0], "population": rows["population_size"]}
    summaries = [
        (name, len(values), values.sum(), *values.quantile([0, 0.25, 0.5, 0.75, 1]), values.mean())
        for name, values in sizes.items()
    ]
    return pd.DataFrame(summaries, columns=["of", "districts", "units", "min", "q1", "median", "q3", "max", "mean"])


def _summed(data: Households, runs: dict[str, SurveyResults]) -> pd.DataFrame:
    """The districts' figures, averaged by their sizes, beside the state's own."""
    probe = {"estimators": [{"method": "ht"}], "population.aggregate_to": data.state}
    frame = prepare_survey(load_config(data.config, probe)).sample.frame
    districts = frame.domains.spread(np.array(frame.domains.labels))
    states = frame.areas.spread(np.array(frame.areas.labels))
    state_of = dict(zip(districts, states, strict=True))
    rows = runs["districts"].estimates.query("indicator != 'head_count'")
    rows = rows.assign(domain=rows["domain"].map(state_of), part=rows["estimate"] * rows["population_size"])
    sums = rows.groupby(["domain", "indicator"])[["part", "population_size"]].sum()
    own = runs["states"].estimates.set_index(["domain", "indicator"])["estimate"]
    return pd.DataFrame({"own": own, "from_districts": sums["part"] / sums["population_size"]}).reset_index()
