"""Krieg et al. (2012): Tables 1 to 7 and Figures 1 to 12."""

from functools import partial

import pandas as pd

from simstudy.paper.studies import PaperStudy, Studies
from simstudy.report.figures import distributions
from simstudy.report.parts import Chart, Part, Section, Table
from simstudy.report.sections.mse_estimation import RELATIVE, mse_boxes

_SAE = "transformed SAE"
_HEADINGS = {
    "GREG": "GREG",
    "EBLUP": "EBLUP",
    _SAE: "SAE",
    f"{_SAE} pop": "SAE pop",
    "EBLUP benchmarked": "EBLUP c",
    f"{_SAE} benchmarked": "SAE c",
    f"{_SAE} pop benchmarked": "SAE pop c",
}
_ABBREVIATIONS = "SAE has the cube root, pop has scales from the population (an oracle), and c is benchmarked."
_SIGN_NOTE = "Bias is estimate minus truth; the paper prints the opposite sign."


def sections(studies: Studies) -> list[Section]:
    """Return the sections of the report that reproduces the tables and figures of Krieg et al. (2012)."""
    main = studies["dutch_transformed"]
    simpler = studies["paper/dutch_simpler"]
    mse = studies["paper/dutch_mse"]
    bias = main.by_domain(
        "table_1",
        f"Table 1. Totals, in the unit of `tto`, and relative bias (%). {_SIGN_NOTE} {_ABBREVIATIONS}",
        "relative_bias",
        _HEADINGS,
        ["Mean abs.", "Mean"],
    )
    bias.data.insert(1, "total", pd.Series(main.performance.truth.round(), dtype="Int64"))
    overall = main.performance.overall().drop(columns=["truth", "efficiency", "efficiency_mcse"]).head(4)
    simpler_headings = {name: name.replace("intercept and scales", "scales") for name in [*simpler.names[1:], "GREG"]}
    return [
        Section(
            "Point estimates",
            [
                bias,
                main.by_domain(
                    "table_2",
                    f"Table 2. Relative standard error (%). {_ABBREVIATIONS}",
                    "relative_se",
                    _HEADINGS,
                    ["Mean"],
                ),
                main.by_domain("table_3", f"Table 3. RRMSE (%). {_ABBREVIATIONS}", "rrmse", _HEADINGS, ["Mean"]),
                Table("table_4", f"Table 4. The sum over all industries (%). {_SIGN_NOTE}", overall),
            ],
        ),
        Section("Estimating the MSE", [_mse_ratio_table(mse), *_main_figures(mse)]),
        Section(
            "Simpler models",
            [
                simpler.by_domain(
                    "table_6",
                    "Table 6. Relative bias (%) with a random intercept, with scales too, or with slopes. "
                    f"{_SIGN_NOTE}",
                    "relative_bias",
                    simpler_headings,
                    ["Mean abs."],
                ),
                simpler.by_domain(
                    "table_7", "Table 7. RRMSE (%) of the same models.", "rrmse", simpler_headings, ["Mean"]
                ),
            ],
        ),
        Section("More bootstraps", _appendix_figures(mse)),
    ]


def _mse_ratio_table(study: PaperStudy) -> Table:
    """Make Table 5: each industry's ratio of the estimated to the empirical RMSE or standard error."""
    columns = {
        "GREG, formula": ("GREG", "rmse_ratio"),
        "EBLUP, formula": ("EBLUP", "rmse_ratio"),
        "SAE, bootstrap MSE": (_SAE, "rmse_ratio"),
        "SAE, bootstrap variance": (_SAE, "se_ratio"),
    }
    values = {heading: study.quality.measures(name)[measure].value for heading, (name, measure) in columns.items()}
    caption = "Table 5. Root mean estimated MSE or variance, over the empirical RMSE or standard error."
    return Table("table_5", caption, study.stored.domains[["domain"]].assign(**values))


def _main_figures(study: PaperStudy) -> list[Part]:
    """Make Figures 1 to 5: box plots of the EBLUP's analytic MSE and of the transformed estimator's bootstrap."""
    quality = study.quality

    def fewest_and_most(number: int, column: str) -> Chart:
        """Make the figure that compares the bootstrap's `column` after the smallest and the largest number of draws."""
        stages = quality.relative(_SAE, column)
        panels = {_SAE: {f"{draws} draws": stages[draws] for draws in (min(stages), max(stages))}}
        quantity = column.replace("mse", "MSE")
        caption = f"Figure {number}. The transformed SAE's {quantity} by parametric bootstrap. "
        caption += distributions.BOX_PLOT_CAPTION
        return Chart(f"figure_{number}", caption, partial(distributions.box_plots, panels, *RELATIVE[column]))

    first_ten = {f"{draws} draws": table.iloc[:, :10] for draws, table in quality.relative(_SAE, "variance").items()}
    return [
        mse_boxes("figure_1", "Figure 1. The EBLUP's MSE by formula.", quality, ["EBLUP"], "mse"),
        mse_boxes(
            "figure_2", "Figure 2. The transformed SAE's variance by parametric bootstrap.", quality, [_SAE], "variance"
        ),
        Chart(
            "figure_3",
            f"Figure 3. The same by number of draws, in the first ten industries. {distributions.BOX_PLOT_CAPTION}",
            partial(distributions.box_plots, {_SAE: first_ten}, *RELATIVE["variance"]),
        ),
        fewest_and_most(4, "bias"),
        fewest_and_most(5, "mse"),
    ]


def _appendix_figures(study: PaperStudy) -> list[Part]:
    """Make Figures 6 to 12: box plots of the bootstrap estimates for GREG and the EBLUP."""
    caption = "Figure 6. GREG's variance by formula, and its MSE by population bootstrap."
    charts: list[Part] = [mse_boxes("figure_6", caption, study.quality, ["GREG", "GREG resampled"], "mse")]
    for name, method in (("EBLUP resampled", "population"), ("EBLUP parametric", "parametric")):
        for column in ("variance", "bias", "mse"):
            number = 6 + len(charts)
            caption = f"Figure {number}. The EBLUP's {column.replace('mse', 'MSE')} by {method} bootstrap."
            charts.append(mse_boxes(f"figure_{number}", caption, study.quality, [name], column))
    return charts
