"""Other people's studies whose populations are public or fully specified, so that our figures must meet theirs."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from simstudy.base import bundled
from simstudy.errors import ConfigError
from simstudy.paper.datasets import Settings
from simstudy.paper.published import read_published
from simstudy.report.parts import Listing, Part, Section, Table
from simstudy.results import Results, ScenarioResults

STORED_SAMPLES = 50
_MSE_UNIT = 10_000
_SAMPLES = "wuerz_samples.csv"


class Exhibit(NamedTuple):
    title: str
    caption: str


GALLERY = {
    "molina_rao": Exhibit(
        "Molina and Rao (2010)",
        "Mean MSE of the poverty gap, times 10,000. Theirs is read off their Figure 1(b), to about 0.05. Their EB "
        "averages 50 random populations where ours is exact, which puts ours 1% to 2% lower.",
    ),
    "marhuenda": Exhibit(
        "Marhuenda et al. (2017)",
        "Mean MSE of the domains' head count, times 10,000, by the standard deviation s of the domain effects. Theirs "
        "are the markers of their Figure 1(a).",
    ),
    "wuerz": Exhibit(
        "Würz et al. (2026)", "RRMSE (%) of the districts' mean income, on their own 50 samples (CC BY 4.0)."
    ),
}


def wuerz_settings(files: Mapping[str, Path]) -> Settings:
    """Its population is that of `austria`. Its samples lie beside that, unless `wuerz` names them."""
    austria = files.get("austria")
    population = next(iter(sorted(austria.glob("population.*"))), None) if austria and austria.is_dir() else austria
    if population is None or not (samples := files.get("wuerz", population.with_name(_SAMPLES))).exists():
        raise ConfigError(
            f"Würz et al. need --population austria=FOLDER, with population.csv and {_SAMPLES}. "
            "--population wuerz=FILE names the samples if they are elsewhere."
        )
    return {"population.file": population, "design.samples": samples / _SAMPLES if samples.is_dir() else samples}


def comparison(key: str, results: Results | ScenarioResults) -> Table:
    rows = read_published("gallery.csv").query("paper == @key")
    figures = []
    for row in rows.to_dict("records"):
        study = results.scenarios[row["scenario"]] if isinstance(results, ScenarioResults) else results
        performance = study.by_indicator[row["indicator"]]
        if row["domains"] == "all":
            mean = performance.mean(row["estimator"], "mse").times(_MSE_UNIT)
            figures.append((float(mean.value), float(mean.mcse)))
        else:
            table = performance.by_sampling().set_index(["domains", "estimator"])
            figures.append((table[row["statistic"]][row["domains"], row["estimator"]], np.nan))
    ours, mcse = np.transpose(figures)
    table = rows[
        [name for name in ("scenario", "domains", "statistic") if rows[name].nunique() > 1] + ["estimator", "published"]
    ]
    table = table.assign(ours=ours, mcse=mcse, difference=100 * (ours / rows["published"] - 1)).dropna(
        axis=1, how="all"
    )
    if "statistic" in table:  # they agree to more digits than a table shows
        table = table.assign(**{name: pd.Series(table[name]).map("{:.6f}".format) for name in ("published", "ours")})
    caption = f"{GALLERY[key].caption} The difference is in per cent."
    return Table(f"comparison_{key}", caption, table.reset_index(drop=True))


def sections(key: str, results: Results | ScenarioResults, compared: Table) -> list[Section]:
    config = bundled.studies()[f"gallery/{key}"].read_text(encoding="utf-8")
    own: list[Part] = [*results.page.sections[0].parts]
    return [
        Section("Beside the published figures", [compared]),
        Section("The whole config, to copy as a start", [Listing(f"gallery/{key}", config)]),
        Section("Our results", own),
    ]
