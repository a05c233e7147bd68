"""Published studies whose populations are public or fully specified, so that our results must match theirs."""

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
"""The number of samples that Würz et al. published."""
_MSE_UNIT = 10_000
"""The factor by which the papers multiply the MSEs that they print."""
_SAMPLES_FILE = "wuerz_samples.csv"


class GalleryPaper(NamedTuple):
    """A paper's title, and the caption of the table that compares its results with ours."""

    title: str
    caption: str


GALLERY = {
    "molina_rao": GalleryPaper(
        "Molina and Rao (2010)",
        "Mean MSE of the poverty gap, times 10,000. Theirs is read off their Figure 1(b), to about 0.05. Their EB "
        "averages 50 random populations where ours is exact, which puts ours 1% to 2% lower.",
    ),
    "marhuenda": GalleryPaper(
        "Marhuenda et al. (2017)",
        "Mean MSE of the domains' head count, times 10,000, by the standard deviation s of the domain effects. Theirs "
        "are the markers of their Figure 1(a).",
    ),
    "wuerz": GalleryPaper(
        "Würz et al. (2026)", "RRMSE (%) of the districts' mean income, on their own 50 samples (CC BY 4.0)."
    ),
}


def wuerz_settings(files: Mapping[str, Path]) -> Settings:
    """Return the settings that give the study of Würz et al. its population and its stored samples.

    `files` has the paths from --population. The population is that of `austria`. The samples are looked for in the same
    folder, unless `wuerz` gives their path. A ConfigError is raised if either is missing.
    """
    austria = files.get("austria")
    population = austria
    if austria and austria.is_dir():
        population = min(austria.glob("population.*"), default=None)
    samples = None if population is None else files.get("wuerz", population.with_name(_SAMPLES_FILE))
    if samples is None or not samples.exists():
        raise ConfigError(
            f"Würz et al. need --population austria=FOLDER, with population.csv and {_SAMPLES_FILE}. "
            "--population wuerz=FILE names the samples if they are elsewhere."
        )
    return {"population.file": population, "design.samples": samples / _SAMPLES_FILE if samples.is_dir() else samples}


def compare_with_published(key: str, results: Results | ScenarioResults) -> Table:
    """Tabulate the published values of the paper `key` beside ours, with the difference in per cent."""
    rows = read_published("gallery.csv").query("paper == @key")
    values_and_errors = []
    for row in rows.to_dict("records"):
        study = results.scenarios[row["scenario"]] if isinstance(results, ScenarioResults) else results
        performance = study.by_indicator[row["indicator"]]
        if row["domains"] == "all":
            mean = performance.mean(row["estimator"], "mse").times(_MSE_UNIT)
            values_and_errors.append((float(mean.value), float(mean.mcse)))
        else:
            table = performance.by_sampling().set_index(["domains", "estimator"])
            values_and_errors.append((table[row["statistic"]][row["domains"], row["estimator"]], np.nan))
    ours, mcse = np.transpose(values_and_errors)
    varying = [name for name in ("scenario", "domains", "statistic") if rows[name].nunique() > 1]
    table = rows[[*varying, "estimator", "published"]]
    table = table.assign(ours=ours, mcse=mcse, difference=100 * (ours / rows["published"] - 1))
    table = table.dropna(axis=1, how="all")
    if "statistic" in table:  # these values agree to more digits than a table normally shows
        table = table.assign(**{name: pd.Series(table[name]).map("{:.6f}".format) for name in ("published", "ours")})
    caption = f"{GALLERY[key].caption} The difference is in per cent."
    return Table(f"comparison_{key}", caption, table.reset_index(drop=True))


def sections(key: str, results: Results | ScenarioResults, compared: Table) -> list[Section]:
    """Return the sections of a gallery paper's report: the table `compared`, the study's config, and our results."""
    config = bundled.studies()[f"gallery/{key}"].read_text(encoding="utf-8")
    our_results: list[Part] = [*results.page.sections[0].parts]
    return [
        Section("Beside the published values", [compared]),
        Section("The whole config, to copy as a start", [Listing(f"gallery/{key}", config)]),
        Section("Our results", our_results),
    ]
