"""What a study's figures can claim depends on where its populations come from. So does the report's wording."""

import pandas as pd

from simstudy.errors import listing
from simstudy.report.measures.performance import Performance
from simstudy.report.parts import Listing, Part, Section, Table
from simstudy.report.wording.input_summary import reading_tables
from simstudy.store.reader import StoredStudy
from simstudy.store.records import Manifest

GAIN_TO_SWITCH = 0.25
"""By how much an estimator must beat the recommended one on built populations; see docs/validation.md."""


class Standpoint:
    """That of a study whose truth is known."""

    remarks: tuple[str, ...] = ()
    """For every table and figure."""
    notices: tuple[str, ...] = ()
    """For the top of the page."""
    caveats: tuple[str, ...] = ()
    """For the end of the advice."""
    setting = ""
    """For the caption on the terminal."""
    kind = "Design-based"
    truth = "True"
    clear_lead = "Its lead is more than chance."
    ranking = (
        "Estimators by mean RRMSE (%) over the domains and replicates that they share. The gap to the best has a "
        "paired Monte Carlo standard error (MCSE); verdicts hold at 5% for all comparisons together."
    )

    def cause_of_ties(self, study: StoredStudy) -> str:
        return f"At {study.replicates:,} replicates"

    def advised(self, performance: Performance) -> str | None:
        return performance.comparison.best

    def verdicts(self, performance: Performance) -> list[str]:
        """What follows the sentence about the winner."""
        return []

    def sections(self, study: StoredStudy) -> list[Section]:
        """What the page shows of the populations."""
        return []


class FromOneSample(Standpoint):
    """Taking the apparent winner on built populations does worse than keeping a good default."""

    remarks = ("Populations built from one sample.",)
    notices = (
        "The true population is not known. This study ran on populations that were built from one sample, so its "
        "figures are themselves estimates. It can rule out bad estimators, but it cannot pick the best of the good "
        "ones.",
    )
    caveats = ("These figures are estimated from one sample. A domain with a small sample can be much worse.",)
    setting = ", on populations built from one sample"
    truth = "Mean built"
    clear_lead = "That is on the built populations; on the true one, another good estimator may lead."
    ranking = (
        "Estimators by mean RRMSE (%) over the domains and the built populations. The gap's spread is its standard "
        "deviation between the populations, and the verdict worse means worse in 95% of them, which need not hold on "
        "the true one."
    )

    def cause_of_ties(self, study: StoredStudy) -> str:
        return "Given how the built populations differ"

    def advised(self, performance: Performance) -> str | None:
        if (name := _recommended(performance)) is None or _is_beaten(performance, name):
            return performance.comparison.best
        return name

    def verdicts(self, performance: Performance) -> list[str]:
        if (best := performance.comparison.best) is None:
            return []
        if (name := _recommended(performance)) is None:
            methods = listing(f"`{method}`" for method in performance.study.about.recommended)
            remedy = f" Add the recommended {methods}, and see if it is clearly beaten." if methods else ""
            return [f"Do not take that winner on trust.{remedy}"]
        gain = _gain(performance, name)
        if _is_beaten(performance, name):
            return [
                f"Advice: use {best}. Its error is {gain:.0%} below that of the recommended {name}, and reliably so."
            ]
        sentence = f"Advice: keep to the recommended {name}."
        if gain:
            sentence += (
                f" The lead of {best}, {gain:.0%}, is no reason to leave it: it takes {GAIN_TO_SWITCH:.0%}, in nearly "
                "every population."
            )
        return [sentence]

    def sections(self, study: StoredStudy) -> list[Section]:
        count = study.population_count
        match = study.about.config["pseudo_population"]["match"]
        caption = f"The response in the weighted sample, and in the {count} populations: their mean and their range."
        table = study.table("likeness")
        parts: list[Part] = [
            f"In each of {count} populations, an unsampled unit takes the residual of a sampled one that is like it in "
            f"{' and '.join(match)}, round a robust ratio to {match[0]}. "
            "No unit is more extreme than the sample suggests, "
            "and estimators that resemble that ratio have an advantage. The figures below should be alike.",
            Table("likeness", caption, table, significant=tuple(table.columns)),
            *reading_tables(study.about.sample or {}, "sample"),
        ]
        return [Section("The populations that were built", parts)]


class ModelBased(Standpoint):
    remarks = ("Model-based.",)
    notices = (
        "This study is model-based: each replicate has a new population, and its own true values. The figures are "
        "averages over that model, and favour the estimators that assume it. Relative ones are in per cent of the mean "
        "true value.",
    )
    caveats = ("This holds under the model that drew the populations, and need not hold for any real one.",)
    setting = ", model-based"
    kind = "Model-based"
    truth = "Mean true"

    def advised(self, performance: Performance) -> str | None:
        return None if _varies_round_zero(performance) else performance.comparison.best

    def verdicts(self, performance: Performance) -> list[str]:
        if not _varies_round_zero(performance):
            return []
        return ["But some true values vary round 0, so relative figures and the ranking mean little. Go by the MSE."]

    def sections(self, study: StoredStudy) -> list[Section]:
        lines = "\n".join(f"{name}: {line}" for name, line in study.about.redraw.items())
        return [Section("The model", [Listing("What each replicate draws", lines)])]


def _varies_round_zero(performance: Performance) -> bool:
    truths = pd.DataFrame(performance.study.truth_by_replicate(performance.indicator))
    return bool(((truths.mean().abs() < truths.std()) & (truths < 0).any()).any())


def standpoint_of(about: Manifest) -> Standpoint:
    if about.redraw:
        return ModelBased()
    return FromOneSample() if about.is_from_one_sample else Standpoint()


def _recommended(performance: Performance) -> str | None:
    """The best ranked estimator whose method is a recommended one."""
    about = performance.study.about
    names = {item.name for item in about.estimators if item.method in about.recommended}
    ranked = names.intersection(performance.comparison.ranked)
    return next((name for name in performance.ranking["estimator"] if name in ranked), None)


def _gain(performance: Performance, name: str) -> float:
    """The share of this estimator's error that the best one saves."""
    rows = performance.ranking.set_index("estimator")
    gap = rows["gap_to_best"][name]
    return float(gap / rows["mean_rrmse"][name]) if gap else 0.0


def _is_beaten(performance: Performance, name: str) -> bool:
    is_worse = performance.ranking.set_index("estimator")["verdict"][name] == "worse"
    return bool(is_worse) and _gain(performance, name) >= GAIN_TO_SWITCH
