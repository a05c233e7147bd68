"""Bocci and Smith's Tables 2 and 4 to 8 and Figures 1 to 9, and the tables of their 2024 talk."""

from functools import partial

import numpy as np
import pandas as pd

from simstudy.paper.studies import PaperStudy, Studies
from simstudy.report.figures import distributions, model_checks
from simstudy.report.parts import Chart, Section, Table

_SHIFTS = (0.0001, 0.5, 1, 2, 5)
_POWER_TRANSFORMS = {"box_cox": "Box-Cox", "dual_power": "Dual power"}
_PUBLISHED_CORRELATIONS = (0.871, 0.657, 0.547, 0.622, 0.567, 0.627, 0.576, 0.790, 0.722, 0.626)
"""The correlations in the paper's Table 2, as the upper triangle of the matrix, row by row."""
_FITTED_TRANSFORMS = ("Box-Cox", "dual power", "log-shift")
"""The transformations whose parameter lambda is fitted, in the order of Table 7 and Figure 4."""


def _correlations(study: PaperStudy) -> pd.DataFrame:
    """Tabulate the population's correlations between turnovers, their logs and `wp`, beside the published ones."""
    table = study.prepared.population.table
    turnover_2020, turnover_2018 = table.numbers("t2020"), table.numbers("t2018")
    columns = {
        "t2020": turnover_2020,
        "t2018": turnover_2018,
        "log(t2020 + 1)": np.log1p(turnover_2020),
        "log(t2018 + 1)": np.log1p(turnover_2018),
    }
    columns["wp"] = table.numbers("wp")
    names = np.array(list(columns))
    first, second = np.triu_indices(len(columns), 1)
    ours = np.corrcoef(list(columns.values()))[first, second]
    return pd.DataFrame(
        {"variable": names[first], "with": names[second], "published": _PUBLISHED_CORRELATIONS, "ours": ours}
    )


def sections(studies: Studies) -> list[Section]:
    """Return the sections of the report that reproduces the tables and figures of Bocci and Smith."""
    main = studies["aida"]
    shifts = studies["paper/aida_shifts"]
    variants = studies["paper/aida_variants"]
    summary = main.performance.summary
    lambdas = main.parameters.summary().query("parameter == 'lambda'").set_index("estimator")
    table_7 = pd.DataFrame({"transformation": _FITTED_TRANSFORMS})
    for column, prefix in (("mean_lambda", "EBP"), ("mean_weighted_lambda", "PEBP ML weighted")):
        table_7[column] = lambdas["mean"][[f"{prefix} {name}" for name in _FITTED_TRANSFORMS]].to_numpy()
    figure_4 = {}
    for name in _FITTED_TRANSFORMS:
        labels = {f"EBP {name}": "unweighted", f"PEBP ML weighted {name}": "weighted"}
        figure_4[name] = {"": main.parameters.table("lambda", labels)}
    by_model = [name for name in variants.names if name.endswith(" model")]
    forms = {
        "K, log model": "K, (6) and (7)",
        "K linear first order": "K, (13) and (14)",
        "K linear second order": "K, (6) and (15)",
    }
    census = [name for kind in ("log", *_POWER_TRANSFORMS) for name in (f"EBP {kind}, log model", f"census EBP {kind}")]
    best = ["EBP log-shift", "EBP dual power", "EBbc", "PEBP ML linear"]
    residuals = {"(a) Untransformed": "EBLUP", "(b) log(y + 1)": "EBP log, shift 1"}
    return [
        Section(
            "The population",
            [
                Table(
                    "table_2",
                    "Table 2. Correlations in the population.",
                    _correlations(main),
                    significant=("published", "ours"),
                )
            ],
        ),
        Section(
            "Comparison of the estimators",
            [
                Table("table_4", "Table 4. Relative bias (%) over the industries.", summary("relative_bias")),
                Table("table_5", "Table 5. RRMSE (%) over the industries.", summary("rrmse")),
                Table("table_6", "Table 6. Efficiency against HT (%) over the industries.", summary("efficiency")),
                Table("table_7", "Table 7. Mean fitted lambda.", table_7, significant=tuple(table_7.columns)),
                Table("table_8", "Table 8. The estimators that the paper found best (%).", main.bias_and_rrmse(best)),
                _residual_plots("figure_1", "Figure 1. Unit residuals of one sample.", shifts, residuals),
                main.strip_plot("figure_2", "Figure 2. Relative bias by industry.", "relative_bias"),
                main.strip_plot("figure_3", "Figure 3. RRMSE by industry.", "rrmse"),
                Chart(
                    "figure_4",
                    f"Figure 4. The fitted lambda. {distributions.BOX_PLOT_CAPTION}",
                    partial(distributions.box_plots, figure_4, "lambda", columns=3),
                ),
            ],
        ),
        _shift_section(shifts),
        Section(
            "Models, corrections and the census EBP",
            [
                Table(
                    "model_20_against_21",
                    "Model (20), called linear, against model (21), called log (%).",
                    variants.bias_and_rrmse(by_model),
                ),
                Table(
                    "bias_corrections",
                    "Section 4.3.3. Forms of Karlberg's corrections (%).",
                    variants.bias_and_rrmse(forms).replace(forms),
                ),
                variants.strip_plot("bias_corrections", "Section 4.3.3. RRMSE by industry.", "rrmse", {"": forms}),
                Table(
                    "census_ebp",
                    "The EBP that keeps the observed values against the census EBP (%).",
                    variants.bias_and_rrmse(census),
                ),
            ],
        ),
    ]


def _residual_plots(name: str, caption: str, study: PaperStudy, panels: dict[str, str]) -> Chart:
    """Make a chart of Q-Q plots of the unit residuals. `panels` maps each panel's title to an estimator's name."""
    plots = {}
    for title, estimator in panels.items():
        residuals = study.diagnosis("units", estimator)["residual"].to_numpy()
        plots[title] = partial(model_checks.normal_plot, values=residuals, label="Standardised residual")
    return Chart(name, caption, partial(model_checks.titled_panels, plots))


def _shift_section(study: PaperStudy) -> Section:
    """Make Figures 5 to 9, which show how the results depend on the shift that is added before transforming."""
    logs = {f"Shift {shift}": f"EBP log, shift {shift}" for shift in _SHIFTS}
    densities = {}
    for title, name in ({"Original scale": "EBLUP"} | logs).items():
        values = study.diagnosis("units", name)["transformed"].to_numpy()
        label = "y" if name == "EBLUP" else "log(y + shift)"
        densities[title] = partial(model_checks.density, values=values, label=label)

    def by_shift(transform: str, model: str, label: str) -> dict[str, str]:
        return {f"EBP {transform}, {model} model, shift {shift}": label.format(shift) for shift in _SHIFTS}

    lambdas = {}
    for model, equation in (("linear", "(20)"), ("log", "(21)")):
        for transform, title in _POWER_TRANSFORMS.items():
            table = study.parameters.table("lambda", by_shift(transform, model, "{}"))
            lambdas[f"{title}, model {equation}, by shift"] = {"": table}
    panels = {title: by_shift(transform, "log", "shift {}") for transform, title in _POWER_TRANSFORMS.items()}
    return Section(
        "Sensitivity to the shift",
        [
            Chart("figure_5", "Figure 5. Turnover in one sample.", partial(model_checks.titled_panels, densities)),
            Chart(
                "figure_6",
                f"Figure 6. The fitted lambda. {distributions.BOX_PLOT_CAPTION}",
                partial(distributions.box_plots, lambdas, "lambda", columns=2),
            ),
            _residual_plots("figure_7", "Figure 7. Unit residuals of the log model in one sample.", study, logs),
            study.strip_plot("figure_8", "Figure 8. Relative bias of the EBP by shift.", "relative_bias", panels),
            study.strip_plot("figure_9", "Figure 9. RRMSE of the EBP by shift.", "rrmse", panels),
        ],
    )


def talk_sections(studies: Studies) -> list[Section]:
    """Return the sections of the report that reproduces the tables of Bocci and Smith's talk (2024)."""
    predictors = studies["paper/aida_talk"]
    robust = studies["aida_robust"]
    headings = {"none": "Linear", "log": "Log", "log_shift": "Log-shift", **_POWER_TRANSFORMS}
    tables = [
        predictors.by_domain(
            f"ebp_with_{model.replace(' ', '_')}",
            f"RRMSE (%) of the EBP with {model} as the predictor.",
            "rrmse",
            {f"EBP {transform} with {model}": heading for transform, heading in headings.items()},
            ["Median", "Mean"],
        )
        for model in ("x", "log x")
    ]
    return [
        Section(
            "Transformations against robust models",
            [
                Table(
                    "transformations_against_robust",
                    "Relative bias and RRMSE over the industries (%).",
                    robust.bias_and_rrmse(),
                ),
                robust.strip_plot("relative_bias", "Relative bias by industry.", "relative_bias"),
                robust.strip_plot("rrmse", "RRMSE by industry.", "rrmse"),
            ],
        ),
        Section(
            "The EBP with x against log x",
            [predictors.strip_plot("x_against_log_x", "RRMSE by industry.", "rrmse"), *tables],
        ),
    ]
