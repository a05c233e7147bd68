"""The wording of a report for each kind of study. What its numbers show depends on where its populations come from."""

from dataclasses import dataclass, replace

from simstudy.store.records import Manifest


@dataclass(frozen=True)
class StudyKind:
    """The phrases that differ between the kinds of study."""

    name: str
    truth: str
    """The heading of a column of true values."""
    ranking_caption: str
    remark: str = ""
    """Goes on every table and figure."""
    notice: str = ""
    """Stands at the top of the page."""
    caveat: str = ""
    """Ends the advice."""


DESIGN_BASED = StudyKind(
    name="Design-based",
    truth="True",
    ranking_caption=(
        "The estimators in order of their RRMSE (%), averaged over the domains and replicates that they share. The gap "
        "is the difference from the best, and its MCSE is paired. The verdicts hold for all comparisons together."
    ),
)
FROM_ONE_SAMPLE = replace(
    DESIGN_BASED,
    truth="Mean built",
    ranking_caption=(
        "Estimators by mean RRMSE (%) over the domains and the pseudo-populations. The gap's spread is its standard "
        "deviation between the pseudo-populations. The verdict worse means worse in 95% of them, which need not hold "
        "for the true population."
    ),
    remark="Pseudo-populations built from one sample.",
    notice=(
        "The true population is not known. This study ran on pseudo-populations that were built from one sample, so "
        "its results are themselves estimates. It can rule out bad estimators, but it cannot pick the best of the "
        "good ones."
    ),
    caveat="These results are estimated from one sample. A domain with a small sample can be much worse.",
)
MODEL_BASED = replace(
    DESIGN_BASED,
    name="Model-based",
    truth="Mean true",
    remark="Model-based.",
    notice=(
        "This study is model-based: each replicate has a new population, with its own true values. The results are "
        "averages over that model, and favour the estimators that assume it. Relative measures are in per cent of the "
        "mean true value."
    ),
    caveat="This holds under the model that drew the populations, and need not hold for any real population.",
)


def kind_of(about: Manifest) -> StudyKind:
    if about.redraw:
        return MODEL_BASED
    return FROM_ONE_SAMPLE if about.is_from_one_sample else DESIGN_BASED
