"""Smith et al. (2021): Tables 3 and 4, Figures 1 to 6, and sections 5.2, 5.4 and 5.5."""

from functools import partial

import pandas as pd

from simstudy.models.least_squares import cooks_distances, orthonormal_basis
from simstudy.paper.studies import PaperStudy, Studies
from simstudy.report.figures import distributions, model_checks
from simstudy.report.figures.performance import sweep_curves
from simstudy.report.parts import Chart, Part, Section, Table

_SHOWN_INDUSTRIES = ["52110", "52321", "52330", "52413", "52630"]


def sections(studies: Studies) -> list[Section]:
    """Return the sections of the report that reproduces the tables and figures of Smith et al. (2021)."""
    main = studies["dutch_robust"]
    tuning = studies["paper/dutch_tuning"]
    reduced = studies["paper/dutch_reduced"]
    small = studies["paper/dutch_small_model"]
    bootstrap = {"MQWR with b_phi = 1": tuning.quality.by_domain}
    weighted = [name for name in tuning.names if name.startswith("weighted MQ")]
    census = ["MQ", "census MQ", "weighted MQ", "weighted census MQ"]
    return [
        Section("The model", [_sample_fit_chart(tuning), _population_fit_chart(main)]),
        Section(
            "Repeated sampling",
            [
                main.strip_plot("figure_3", "Figure 3. Relative bias by industry.", "relative_bias"),
                main.strip_plot("figure_4", "Figure 4. RRMSE by industry.", "rrmse"),
                Chart(
                    "figure_5",
                    "Figure 5. Mean bootstrap MSE against the empirical MSE, by industry.",
                    partial(distributions.estimated_against_empirical, bootstrap),
                ),
                Table(
                    "table_4",
                    "Table 4. Mean relative bias and RRMSE (%) under models (4) and (5).",
                    _side_by_side(main, "(4)", small, "(5)"),
                ),
            ],
        ),
        Section("The tuning constant", _tuning_parts(tuning)),
        Section(
            "Outliers, weights and pure prediction",
            [
                Table(
                    "reduced_population",
                    "Section 5.2. The full population, and without its 29 most influential firms (%).",
                    _side_by_side(main, "full", reduced, "reduced"),
                ),
                Table("weighted_orders", "Section 5.4. Weighted orders (%).", tuning.bias_and_rrmse(weighted)),
                Table(
                    "pure_prediction",
                    "Section 5.5. Pure prediction, called census here (%).",
                    tuning.bias_and_rrmse(census),
                ),
            ],
        ),
    ]


def _side_by_side(first: PaperStudy, first_label: str, second: PaperStudy, second_label: str) -> pd.DataFrame:
    """Tabulate each estimator's mean relative bias, mean RRMSE and its Monte Carlo error in two studies."""
    table = pd.DataFrame({"estimator": first.names})
    pair = {first_label: first.bias_and_rrmse(), second_label: second.bias_and_rrmse()}
    for column, heading in (("mean_bias", "Bias"), ("mean_rrmse", "RRMSE"), ("mcse", "MCSE")):
        for label, means in pair.items():
            table[f"{heading}, {label}"] = means[column]
    return table


def _sample_fit_chart(study: PaperStudy) -> Chart:
    """Make Figure 1: the residuals and the Q-Q plots of the EBLUP's model, fitted to one sample."""
    units = study.diagnosis("units", "EBLUP")
    effects = study.diagnosis("effects", "EBLUP")
    plots = {
        "(a) Residuals": partial(model_checks.residual_plot, units=units),
        "(b) Firms": partial(
            model_checks.normal_plot, values=units["residual"].to_numpy(), label="Standardised residual"
        ),
        "(c) Industries": partial(
            model_checks.normal_plot, values=effects["effect"].to_numpy(), label="Predicted effect"
        ),
    }
    return Chart("figure_1", "Figure 1. Model (4), fitted to one sample.", partial(model_checks.titled_panels, plots))


def _population_fit_chart(study: PaperStudy) -> Chart:
    """Make Figure 2: the residuals and Cook's distances of the fixed part, fitted to the whole population."""
    experiment = study.prepared.experiment
    frame = experiment.frame
    y = experiment.source.response(1)
    basis = orthonormal_basis(frame.matrix("full"))
    residuals = basis.residuals(y)
    units = pd.DataFrame(
        {"domain": frame.column("ind"), "fitted": y - residuals, "residual": residuals / residuals.std()}
    )
    units["cooks_distance"] = cooks_distances(basis, y)
    plots = {
        "(a) Residuals": partial(model_checks.residual_plot, units=units),
        "(b) Influence": partial(model_checks.cooks_plot, units=units),
    }
    return Chart(
        "figure_2",
        "Figure 2. The fixed part of model (4), fitted to the population.",
        partial(model_checks.titled_panels, plots),
    )


def _tuning_parts(study: PaperStudy) -> list[Part]:
    """Make Table 3 and Figure 6: the RRMSE of the adjusted M-quantile estimator by its tuning constant b_phi."""
    constants = {item.name: float(item.swept["b_phi"]) for item in study.stored.about.estimators if item.swept}
    rrmse = study.performance.wide("rrmse").loc[list(constants)]
    errors = study.performance.wide("rrmse_mcse").loc[list(constants)]
    shown = _SHOWN_INDUSTRIES
    if not set(shown) <= set(rrmse.columns):
        # The data have other industry codes. Show those most sensitive to b_phi, ending with the most sensitive.
        shown = list((rrmse.max() - rrmse.min()).nlargest(len(shown)).index[::-1])
    table = rrmse[shown].assign(median=rrmse.median(axis=1), mean=rrmse.mean(axis=1))
    table = table.rename(index=lambda name: f"{constants[name]:.2f}")
    table.loc["max - min"] = table.max() - table.min()
    line = pd.DataFrame({"value": constants, "line": ""})
    panels = {
        "(a) Mean over the industries": line.assign(
            mean=rrmse.mean(axis=1), mcse=[float(study.mean_rrmse(name).mcse) for name in constants]
        ),
        f"(b) Industry {shown[-1]}": line.assign(mean=rrmse[shown[-1]], mcse=errors[shown[-1]]),
    }
    caption = "Figure 6. RRMSE by b_phi, with 95% Monte Carlo intervals."
    return [
        Table(
            "table_3",
            "Table 3. RRMSE (%) of the robustly adjusted M-quantile estimator.",
            table.rename_axis("Constant b_phi").reset_index(),
        ),
        Chart("figure_6", caption, partial(sweep_curves, "b_phi", "RRMSE (%)", panels)),
    ]
