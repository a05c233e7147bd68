"""The section on the parameters that the estimators fitted, such as lambda and the domain variance."""

from functools import partial

from simstudy.report.figures import distributions
from simstudy.report.measures.fit_summaries import Parameters
from simstudy.report.parts import MAX_DRAWN, Chart, Part, Table
from simstudy.report.sections.study_view import StudyView
from simstudy.report.wording.names import TRANSFORMS


def fitted_parameters(view: StudyView) -> list[Part]:
    study = view.study
    parameters = Parameters(study)
    if not len(summary := parameters.summary()):
        return []
    digits = ("mean", "sd", "min", "max")
    parts: list[Part] = []
    is_lambda = summary["parameter"] == "lambda"
    is_variance = summary["parameter"].isin(["sigma2_u", "reml_criterion"])
    if is_lambda.any():
        caption = (
            "The transformation parameter lambda over the replicates, and the per cent of them in which it was at "
            "an end of its search interval."
        )
        parts.append(Table("summary_lambda", caption, summary[is_lambda].drop(columns="parameter"), significant=digits))
        panels: dict[str, dict[str, str]] = {}
        for item in study.about.estimators[:MAX_DRAWN]:
            if (item.name, "lambda") in parameters.values:
                transform = str(item.options.get("transform", ""))
                panels.setdefault(TRANSFORMS.get(transform, transform), {})[item.name] = item.name
        tables = {title: {"": parameters.table("lambda", names)} for title, names in panels.items()}
        parts.append(
            Chart(
                "lambda",
                f"The transformation parameter lambda over the replicates. {distributions.BOX_PLOT_CAPTION}",
                partial(distributions.box_plots, tables, "lambda", columns=3),
            )
        )
    if is_variance.any():
        caption = (
            "The fitted variance of the domain effects over the replicates, and the per cent of them in which it "
            "was 0. With random slopes, the REML criterion and the per cent of singular fits are shown."
        )
        parts.append(Table("summary_domain_variance", caption, summary[is_variance], significant=digits))
    return [*parts, Table("parameters", "All fitted parameters.", summary, is_detail=True)]
