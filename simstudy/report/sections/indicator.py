"""The tables and charts of one indicator."""

import re
from functools import partial
from typing import Any

import pandas as pd

from simstudy.report.figures import performance as figures
from simstudy.report.measures.performance import Performance
from simstudy.report.parts import MOST_DRAWN, Advice, Chart, Part, Table, file_stem
from simstudy.report.wording.advice import advice
from simstudy.report.wording.names import indicator_in_words
from simstudy.report.wording.study_kinds import standpoint_of
from simstudy.report.wording.verdicts import verdict_sentences
from simstudy.store.records import StoredEstimator

LABELS = {
    "relative_bias": "Relative bias (%)",
    "relative_se": "Relative standard error (%)",
    "rrmse": "RRMSE (%)",
    "efficiency": "Efficiency (%)",
}


class IndicatorView:
    """One indicator's parts of the page."""

    def __init__(self, performance: Performance, is_one_of_many: bool) -> None:
        self.performance = performance
        self._study = performance.study
        position = self._study.indicators.index(performance.indicator) + 1
        stem = performance.indicator if re.fullmatch(r"[a-z0-9_]+", performance.indicator) else f"indicator_{position}"
        self.suffix = f"_{stem}" if is_one_of_many else ""
        self.of = f" Indicator: {indicator_in_words(performance.indicator)}." if is_one_of_many else ""
        self._ranked = performance.ranking["estimator"].tolist()[:MOST_DRAWN]
        self._drawn = self.of + (f" The best {MOST_DRAWN} are shown." if len(performance.errors) > MOST_DRAWN else "")

    def answer(self) -> list[Part]:
        about = self._study.about
        caption = f"{standpoint_of(about).ranking} Efficiency is the MSE in per cent of {about.baseline}'s.{self.of}"
        ranking = Table(f"ranking{self.suffix}", caption, self.performance.ranking)
        opening = [Advice(sentences)] if (sentences := advice(self.performance)) else []
        verdicts = verdict_sentences(self.performance)
        return [
            *opening,
            *verdicts,
            ranking,
            *self.by_sampling(),
            *self._own_measures(),
            self._strips("rrmse"),
            self._summary("rrmse"),
        ]

    def by_sampling(self) -> list[Table]:
        if self._study.is_sampled.all() or not len(table := self.performance.by_sampling()):
            return []
        caption = f"The domains with a sample and those without. The RRMSE and the bias are in per cent.{self.of}"
        return [Table(f"summary_by_sampling{self.suffix}", caption, table, significant=("mean_mse",))]

    def absolute(self) -> Table:
        table = self.performance.absolute_summary()
        caption = f"Bias, MSE and RMSE in the response's own units, averaged over the domains.{self.of}"
        is_folded = not self._study.about.redraw
        return Table(
            f"summary_absolute{self.suffix}", caption, table, is_folded=is_folded, significant=tuple(table.columns[1:])
        )

    def _own_measures(self) -> list[Part]:
        if (own := self._study.own_measures) is None:
            return []
        means = own[own["domain"].isna() & (own["indicator"] == self.performance.indicator)]
        means = self.performance.ranking[["estimator"]].merge(means).drop(columns=["domain", "indicator"])
        names = tuple(means.columns[1:])
        caption = f"Your own measures, averaged over the domains, with their Monte Carlo errors.{self.of}"
        return [Table(f"own_measures{self.suffix}", caption, means, significant=names, verbatim=names)]

    def bias_and_variance(self) -> list[Part]:
        bias, spread = (self._wide(name).abs().mean(axis=1).to_numpy() for name in ("relative_bias", "relative_se"))
        caption = f"Bias against variance, by rank. Above the dashed line, bias is the larger part.{self._drawn}"
        parts: list[Part] = [
            Chart(
                f"bias_variance{self.suffix}", caption, partial(figures.bias_against_spread, self._ranked, bias, spread)
            ),
            self._strips("relative_bias"),
            self._summary("relative_bias"),
            self._summary("relative_se"),
            self.absolute(),
        ]
        if self.performance.indicator == "total" and self._study.about.report.overall:
            caption = "The sum over all domains (%)."
            parts.append(Table("overall", caption, self.performance.overall().drop(columns="truth")))
        return parts

    def by_domain(self) -> list[Part]:
        sizes = self._study.domains["sample_size"]
        baseline = self._study.about.baseline
        rrmse = self._wide("rrmse").iloc[:, sizes.argsort(kind="stable").to_numpy()]
        heat_map = partial(figures.heat_map, rrmse, LABELS["rrmse"], "Domains, from the smallest sample to the largest")
        parts: list[Part] = [
            Table(
                f"worst_domains{self.suffix}",
                f"Each estimator's worst domain (%).{self.of}",
                self.performance.worst_domains(),
            ),
            Chart(f"heat_map{self.suffix}", f"RRMSE of each estimator in each domain.{self._drawn}", heat_map),
        ]
        if len(efficiency := self._wide("efficiency").drop(index=baseline, errors="ignore")):
            caption = f"Efficiency against sample size. Below the line, an estimator beats {baseline}.{self._drawn}"
            draw = partial(figures.efficiency_by_size, efficiency, sizes.to_numpy(), baseline)
            parts.append(Chart(f"efficiency{self.suffix}", caption, draw))
        return [*parts, self._summary("efficiency")]

    def sweeps(self) -> list[Part]:
        families: dict[tuple[str, ...], list[StoredEstimator]] = {}
        for item in self._study.about.estimators:
            if item.swept:
                families.setdefault((item.family, *item.swept), []).append(item)
        charts: list[Part] = []
        for number, ((family, *options), members) in enumerate(families.items(), 1):
            option = max(options, key=lambda key: len({str(item.swept[key]) for item in members}))
            table = pd.DataFrame([self._point(item, option) for item in members])
            caption = f"Mean RRMSE of {family} by {option}, with 95% Monte Carlo intervals.{self.of}"
            draw = partial(figures.curves, option, "Mean RRMSE (%)", {"": table})
            charts.append(Chart(f"sweep_{number}_{file_stem(option)}{self.suffix}", caption, draw))
        return charts

    def _point(self, item: StoredEstimator, option: str) -> dict[str, Any]:
        mean = self.performance.mean(item.name)
        value = item.swept[option]
        line = ", ".join(f"{key} = {other}" for key, other in item.swept.items() if key != option)
        value = value if isinstance(value, int | float) else str(value)
        return {"value": value, "mean": float(mean.value), "mcse": float(mean.mcse), "line": line}

    def _wide(self, measure: str) -> pd.DataFrame:
        return self.performance.wide(measure).loc[self._ranked]

    def _strips(self, measure: str) -> Chart:
        draw = partial(figures.strips, {"": self._wide(measure)}, LABELS[measure])
        return Chart(f"{measure}{self.suffix}", f"{LABELS[measure]} in each domain.{self._drawn}", draw)

    def _summary(self, measure: str) -> Table:
        caption = f"{LABELS[measure]}: its distribution over the domains.{self.of}"
        return Table(f"summary_{measure}{self.suffix}", caption, self.performance.summary(measure), is_folded=True)
