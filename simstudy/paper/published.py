"""The summary statistics that the papers print (published.csv), compared with ours."""

from importlib import resources

import numpy as np
import pandas as pd

from simstudy.paper.studies import PaperStudy, Studies
from simstudy.report.output.formats import heading


def read_published(name: str = "published.csv") -> pd.DataFrame:
    """Read one of the package's CSV files of published values.

    In these files, Krieg et al.'s biases have been converted to estimate minus truth, and Skarke et al.'s coefficient
    of gender to men against women.
    """
    with resources.files("simstudy.paper").joinpath(name).open(encoding="utf-8") as file:
        return pd.read_csv(file, keep_default_na=False)


def compare_with_published(studies: Studies, paper: str) -> pd.DataFrame:
    """Tabulate each summary statistic that a paper prints beside our value and its Monte Carlo error."""
    rows = read_published()
    rows = rows[rows["paper"] == paper]
    ours = []
    for _, row in rows.iterrows():
        summary, measure = row["statistic"].split()
        ours.append(_our_value(studies[row["study"]], row["estimator"], summary, measure))
    return pd.DataFrame(
        {
            "source": rows["source"],
            "statistic": rows["statistic"].str.replace(" ", "_").map(heading),
            "estimator": rows["estimator"],
            "published": rows["value"],
            "ours": [value for value, _ in ours],
            "mcse": [mcse for _, mcse in ours],
            "population_fitted_to_it": rows["fitted"] == "yes",
        }
    )


def _our_value(study: PaperStudy, name: str, summary: str, measure: str) -> tuple[float, float]:
    """Return our value of one published statistic for the estimator `name`, and its Monte Carlo error.

    `summary` is "mean" or "median" over the domains, or "overall" for their sum. For the measure "lambda", the value is
    the mean over the replicates.
    """
    performance = study.performance
    if measure == "lambda":
        values = study.parameters.values[name, "lambda"]
        return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))
    if summary == "overall":
        row = performance.overall().set_index("estimator").loc[name].to_dict()
        return float(row[measure]), float(row[f"{measure}_mcse"])
    if summary == "median":
        return float(np.nanmedian(performance.wide(measure).loc[name])), performance.median_mcse(name, measure)
    if measure.endswith("ratio"):
        mean = study.quality.measures(name)[measure].mean()
    else:
        mean = performance.mean(name, measure)
    return float(mean.value), float(mean.mcse)
