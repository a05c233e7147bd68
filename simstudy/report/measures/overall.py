"""The comparison of estimators over several parts: scenarios, indicators, variables or breakdowns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from simstudy.report.measures.contest import NEGLIGIBLE_DIFFERENCE, Contest
from simstudy.report.measures.part_summary import PartSummary
from simstudy.report.measures.ranking import TOO_FEW


@dataclass(frozen=True)
class Overall:
    """Every part has the same weight. A part from which some estimator was excluded is not used for any of them."""

    parts: Sequence[PartSummary]

    @cached_property
    def candidates(self) -> list[str]:
        """The estimators that are ranked in at least one part."""
        return list(dict.fromkeys(name for part in self.parts if part.supports_ranking for name in part.contest.order))

    @cached_property
    def common(self) -> list[PartSummary]:
        """The parts in which every candidate is ranked."""
        return [
            part for part in self.parts if part.supports_ranking and len(part.contest.order) == len(self.candidates)
        ]

    @cached_property
    def contest(self) -> Contest | None:
        """The comparison on the common parts, or None if there are none."""
        return Contest.combined([part.contest for part in self.common]) if self.common else None

    @cached_property
    def part_contests(self) -> list[Contest]:
        """The contest of each common part, with the probability of a false claim shared among all the parts."""
        return [replace(part.contest, comparisons=part.contest.comparisons * len(self.common)) for part in self.common]

    def parts_won(self, name: str) -> int:
        """Count the parts in which the replicates show the estimator to be as good as every other one."""
        return sum(all(contest.is_as_good(name, other) for other in contest.order) for contest in self.part_contests)

    def parts_lost(self, name: str) -> list[tuple[PartSummary, str, float]]:
        """List the parts in which another estimator is materially better, with that one and the ratio, worst first."""
        losses = []
        for part, contest in zip(self.common, self.part_contests, strict=True):
            ratio = contest.ratio(name, contest.order[0])
            if ratio.lower > 1 + NEGLIGIBLE_DIFFERENCE:
                losses.append((part, contest.order[0], ratio.value))
        return sorted(losses, key=lambda loss: -loss[2])


def ratios_to_best(rankings: pd.DataFrame) -> pd.DataFrame:
    """Divide each estimator's mean RRMSE by the best one's, in each `scenario` of the stacked rankings.

    The first two columns are the geometric mean and the largest of an estimator's ratios, over the scenarios in which
    no estimator lacks a ratio that it has elsewhere. The rows are sorted by the geometric mean.
    """
    means = rankings.assign(mean_rrmse=rankings["mean_rrmse"].where(rankings["verdict"] != TOO_FEW))
    wide = means.pivot(index="estimator", columns="scenario", values="mean_rrmse")
    wide = wide.loc[rankings["estimator"].unique(), rankings["scenario"].unique()]
    best = rankings[rankings["verdict"] == "best"].set_index("scenario")["mean_rrmse"].reindex(wide.columns)
    ratios = wide.clip(lower=1e-9) / best.clip(lower=1e-9)  # in a census every estimator is exact
    common = ratios.loc[:, ratios.dropna(how="all").notna().all()]
    summary = pd.DataFrame({"geometric_mean": np.exp(common.apply(np.log).mean(axis=1)), "worst": common.max(axis=1)})
    order = summary["geometric_mean"].sort_values(kind="stable").index
    return pd.concat([summary, ratios], axis=1).loc[order].rename_axis(columns=None)
