"""Running the papers' studies, and the page that sets the results beside the published ones."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from simstudy import api
from simstudy.base import bundled
from simstudy.base.terminal import say
from simstudy.paper import bocci_smith, conclusions, krieg, smith
from simstudy.paper.claims import AGREEMENT, FAILS, HOLDS, OPEN, Claim
from simstudy.paper.published import comparison
from simstudy.paper.studies import NAMES, PaperStudy, Studies, folder_of
from simstudy.report.console import show
from simstudy.report.fitted import event_summary
from simstudy.report.parts import Links, Page, Section, Table
from simstudy.report.publishing import publish
from simstudy.runner.workers import Workers, local_workers, worker_count
from simstudy.store.lock import locked

_NOTICE = (
    "Both populations are synthetic stand-ins, because the papers' data are not public. They were fitted to published "
    "facts of the populations and of the direct estimators, and to nothing else. A conclusion that does not hold here "
    "may well hold on the real data."
)
_REMARK = "Synthetic population."


class Paper(NamedTuple):
    title: str
    sections: Callable[[Studies], list[Section]]
    claims: Callable[[Studies], list[Claim]]


PAPERS = {
    "bocci_smith": Paper("Bocci and Smith", bocci_smith.sections, conclusions.bocci_smith),
    "smith": Paper("Smith et al. (2021)", smith.sections, conclusions.smith),
    "krieg": Paper("Krieg et al. (2012)", krieg.sections, conclusions.krieg),
    "talk": Paper("Bocci and Smith's talk (2024)", bocci_smith.talk_sections, conclusions.talk),
}


def reproduce(root: Path, replicates: int | None, jobs: int | None, scheduler: str | None, overwrite: bool) -> None:
    with locked(root):
        for number, name in enumerate(NAMES, 1):
            say(f"\nStudy {number} of {len(NAMES)}: {name}")
            config, folder = bundled.studies()[name], folder_of(root, name)
            api.run(config, folder, jobs, replicates=replicates, scheduler=scheduler, overwrite=overwrite, report=False)
        say("\nWriting the tables and figures.")
        with local_workers(worker_count(jobs)) as workers:
            tally = _write(root, {name: PaperStudy(root, name) for name in NAMES}, replicates, workers)
    show(tally)
    print(f"\nIndex: {root / 'index.html'}")


def _write(root: Path, studies: Studies, replicates: int | None, workers: Workers) -> Table:
    notices = [_NOTICE, f"A pass of {replicates:,} replicates, not the papers' numbers."] if replicates else [_NOTICE]
    compared, sections, counts = comparison(studies), [], []
    for key, paper in PAPERS.items():
        subtitle = "Its tables and figures again, under the paper's own numbers."
        publish(Page(paper.title, subtitle, paper.sections(studies), notices, True, _REMARK), root / key, workers)
        claims = [(claim.text, claim.source, claim.verdict, claim.evidence) for claim in paper.claims(studies)]
        verdicts = pd.DataFrame(claims, columns=["conclusion", "where", "verdict", "least_favourable_comparison"])
        counts.append((paper.title, *(int((verdicts["verdict"] == verdict).sum()) for verdict in (HOLDS, FAILS, OPEN))))
        figures = compared[compared["paper"] == key].drop(columns="paper")
        parts = [
            Table(f"conclusions_{key}", "The conclusions, tested on our results.", verdicts),
            Table(
                f"comparison_{key}",
                "The published summary figures beside ours.",
                figures,
                significant=("published", "ours"),
            ),
        ]
        sections.append((paper.title, parts))
    tally = Table(
        "tally",
        "The papers' conclusions on the synthetic populations.",
        pd.DataFrame(counts, columns=["paper", "hold", "do_not_hold", "cannot_tell"]),
    )
    rule = (
        "Each conclusion is a set of inequalities, about the mean RRMSE over the industries (%) unless it says "
        "otherwise. It holds when every one is beyond its paired Monte Carlo error, and does not hold when any is "
        f"contradicted beyond it, at 5% for the set. To agree is to differ by less than {AGREEMENT:.0%}."
    )
    links = Links({f"{paper.title}: tables and figures": f"{key}/report.html" for key, paper in PAPERS.items()})
    page = [
        Section("Overview", [tally, rule, links]),
        *(Section(f"{title}: conclusions", [parts[0]]) for title, parts in sections),
        *(Section(f"{title}: figures", [parts[1]]) for title, parts in sections),
        Section(
            "The studies",
            [
                Table(
                    "studies", "Each is in studies/, where `simstudy report` writes its full report.", _studies(studies)
                )
            ],
        ),
    ]
    subtitle = "Published figures beside ours, and each paper's conclusions tested one by one."
    publish(Page("The papers, rerun", subtitle, page, notices, True, _REMARK), root, workers, "index.html")
    return tally


def _studies(studies: Studies) -> pd.DataFrame:
    rows = []
    for name, study in studies.items():
        events = event_summary(study.stored)
        failures = int(events.loc[events["level"] == "failure", "replicates"].sum())
        rows.append((name, len(study.names), study.stored.replicates, failures))
    return pd.DataFrame(rows, columns=["study", "estimators", "replicates", "failures"])
