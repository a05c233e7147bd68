"""The notices at the top of a report, which say what kind of results it shows and what they lack."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from simstudy.base.notes import Caution
from simstudy.errors import listing
from simstudy.report.measures.performance import Performance
from simstudy.report.parts import Finding
from simstudy.report.wording.study_kinds import StudyKind, kind_of
from simstudy.store.reader import StoredStudy
from simstudy.store.records import Manifest

SYNTHETIC_REMARK = "Synthetic population."


class Notice(Finding):
    """A finding that concerns the whole report."""

    @abstractmethod
    def remark(self) -> str:
        """Return the short form that goes on every table and figure, since those are used apart from the page."""


@dataclass(frozen=True)
class SyntheticPopulation(Notice):
    title: str

    def sentence(self) -> str:
        return f"The population is synthetic: {self.title}. These results say nothing certain about real data."

    def remark(self) -> str:
        return SYNTHETIC_REMARK


@dataclass(frozen=True)
class KindOfStudy(Notice):
    kind: StudyKind

    def sentence(self) -> str:
        return self.kind.notice

    def remark(self) -> str:
        return self.kind.remark


@dataclass(frozen=True)
class PartialRun(Notice):
    is_essential = True
    progress: tuple[int, int] | None = None
    """The numbers of finished and of planned replicates, if the report is of one study."""

    def sentence(self) -> str:
        return f"{self.remark()} These results are partial, and running the study again completes them."

    def remark(self) -> str:
        return "Partial run: {:,} of {:,} replicates.".format(*self.progress) if self.progress else "Partial run."


@dataclass(frozen=True)
class Oracles(Notice):
    estimators: list[str]

    def sentence(self) -> str:
        return f"{self.remark()} No real survey can use them, so none of them counts as the best."

    def remark(self) -> str:
        return f"Oracles, which see unsampled responses: {listing(self.estimators, 3)}."


@dataclass(frozen=True)
class ZerosNotStored(Finding):
    def sentence(self) -> str:
        return (
            "These results were stored by a release that left out HT's total of 0 in an unsampled domain, which "
            "makes it look biased. Running the study again computes HT anew."
        )


def notices_of_origin(about: Manifest, synthetic: str | None) -> list[Notice]:
    """List the notices on where the populations come from. `synthetic` is the title of their recipe, if any."""
    kind = kind_of(about)
    notices: list[Notice] = [SyntheticPopulation(synthetic)] if synthetic else []
    return [*notices, KindOfStudy(kind)] if kind.notice else notices


def study_notices(study: StoredStudy) -> list[Notice]:
    notices = notices_of_origin(study.about, study.about.population.synthetic)
    if study.is_partial:
        notices.append(PartialRun((study.replicates, study.about.replicates)))
    if study.about.oracles:
        notices.append(Oracles(study.about.oracles))
    return notices


def storage_warnings(study: StoredStudy, totals: Performance | None) -> list[Finding | Caution]:
    """List what is wrong with the stored files. `totals` is the performance for domain totals, if there is one."""
    warnings: list[Finding | Caution] = [study.stray_notice] if study.stray_notice else []
    missing = [np.isnan(totals.errors[name]) for name in study.about.estimators_without_stored_zeros] if totals else []
    if any((is_missing.any(axis=1) & ~is_missing.all(axis=1)).any() for is_missing in missing):
        warnings.append(ZerosNotStored())
    return warnings
