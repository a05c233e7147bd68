"""Running the papers' studies, and the page that sets the results beside the published ones."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from simstudy import api
from simstudy.base import bundled
from simstudy.base.terminal import say
from simstudy.errors import ConfigError, listing, suggestion
from simstudy.paper import bocci_smith, conclusions, gallery, krieg, skarke, smith
from simstudy.paper.claims import AGREEMENT, FAILS, HOLDS, OPEN, Claim
from simstudy.paper.datasets import Settings, parse_files, settings_for
from simstudy.paper.gallery import GALLERY
from simstudy.paper.published import comparison
from simstudy.paper.studies import PaperStudy, Studies, folder_of
from simstudy.parallel.workers import local_workers, worker_count
from simstudy.report.findings.notices import SYNTHETIC_REMARK
from simstudy.report.measures.fitted import event_summary
from simstudy.report.output.console import show
from simstudy.report.output.files import publish
from simstudy.report.parts import Links, Page, Section, Table
from simstudy.store.lock import locked

_STAND_IN = (
    "This rests on synthetic stand-ins, because the papers' data are not public. They were fitted to published facts "
    "of the populations and of the direct estimators, and to nothing else, so GREG beats HT by construction. A "
    "conclusion that does not hold here may well hold on the real data."
)
_HOUSEHOLDS = "The households are synthetic. Name emdi's files with --population austria=FOLDER to compare with print."
_RULE = (
    "Each conclusion is a set of inequalities, about the mean RRMSE over the industries (%) unless it says "
    "otherwise. It holds when every one is beyond its paired Monte Carlo error, and does not hold when any is "
    f"contradicted beyond it, at 5% for the set. To agree is to differ by less than {AGREEMENT:.0%}."
)


class Paper(NamedTuple):
    """A paper that reports simulation studies."""

    title: str
    source: str
    studies: tuple[str, ...]
    sections: Callable[[Studies], list[Section]]
    claims: Callable[[Studies], list[Claim]]


_BOCCI = ("aida", "paper/aida_shifts", "paper/aida_variants")
_SMITH = ("dutch_robust", "paper/dutch_small_model", "paper/dutch_reduced", "paper/dutch_tuning")
_KRIEG = ("dutch_transformed", "paper/dutch_simpler", "paper/dutch_mse")
_TALK = ("paper/aida_talk", "aida_robust")
PAPERS = {
    "bocci_smith": Paper("Bocci and Smith", "aida", _BOCCI, bocci_smith.sections, conclusions.bocci_smith),
    "smith": Paper("Smith et al. (2021)", "dutch", _SMITH, smith.sections, conclusions.smith),
    "krieg": Paper("Krieg et al. (2012)", "dutch", _KRIEG, krieg.sections, conclusions.krieg),
    "talk": Paper("Bocci and Smith's talk (2024)", "aida", _TALK, bocci_smith.talk_sections, conclusions.talk),
}
_TITLES = {key: paper.title for key, paper in PAPERS.items()} | {"skarke": "Skarke et al."}
_TITLES |= {key: exhibit.title for key, exhibit in GALLERY.items()}
_SOURCES = {key: paper.source for key, paper in PAPERS.items()}
_SOURCES |= {"skarke": "austria", "wuerz": "austria", "molina_rao": "model", "marhuenda": "model"}
_MODEL = "Molina and Rao's and Marhuenda et al.'s populations are synthetic, and are drawn as their papers describe."


def reproduce(
    root: Path,
    replicates: int | None,
    jobs: int | None,
    scheduler: str | None,
    overwrite: bool,
    populations: Sequence[str] = (),
    only: Sequence[str] = (),
) -> None:
    files = parse_files(populations)
    chosen = _chosen(only)
    shown: dict[str, Settings] = {key: {} for key in chosen if key in GALLERY}
    if "wuerz" in shown:
        try:
            shown["wuerz"] = gallery.wuerz_settings(files)
        except ConfigError as error:
            if only or "wuerz" in files:
                raise
            say(f"One paper is left out. {error}")
            del shown["wuerz"]
            chosen.remove("wuerz")
    unused = files.keys() - {_SOURCES[key] for key in chosen} - shown.keys()
    if unused:
        raise ConfigError(f"--population {listing(sorted(unused))}: no paper of --only uses it.")
    papers = {key: PAPERS[key] for key in chosen if key in PAPERS}
    own = {source: settings_for(source, file) for source, file in files.items() if source in ("aida", "dutch")}
    settings: dict[str, Settings] = {}
    for paper in papers.values():
        for name in paper.studies:
            settings[name] = own[paper.source][0] if paper.source in own else {}
    notices = {"aida": _STAND_IN, "dutch": _STAND_IN, "austria": _HOUSEHOLDS, "model": _MODEL}
    notices |= {source: f"The households come from '{file.name}'." for source, file in files.items()}
    notices |= {source: notice for source, (_, notice) in own.items()}

    def page(title: str, subtitle: str, sections: list[Section], keys: Sequence[str]) -> Page:
        sources = list(dict.fromkeys(_SOURCES[key] for key in keys))
        made_up = [_TITLES[key] for key in keys if _SOURCES[key] not in files]
        if not made_up:
            remark = ""
        elif len(made_up) == len(keys):
            remark = SYNTHETIC_REMARK
        else:
            remark = f"Synthetic populations for {', '.join(made_up)}."
        said = list(dict.fromkeys(notices[source] for source in sources))
        if replicates and any(key != "skarke" for key in keys):
            said.append(f"A pass of {replicates:,} replicates, not the papers' numbers.")
        return Page(title, subtitle, sections, said, bool(made_up), remark)

    with locked(root):
        exhibits: dict[str, list[Section]] = {}
        if "skarke" in chosen:  # first, since it is quick and its files are not yet checked
            data = skarke.households(files.get("austria"))
            exhibits["skarke"] = skarke.sections(data, skarke.estimates(data, root / "surveys", jobs, overwrite))
        run = partial(api.run, replicates=replicates, scheduler=scheduler, overwrite=overwrite, report=False)
        for number, name in enumerate(settings, 1):
            say(f"\nStudy {number} of {len(settings)}: {name}")
            run(bundled.studies()[name], folder_of(root, name), jobs, settings=settings[name])
        compared = {}
        for key, given in shown.items():
            say(f"\n{_TITLES[key]}")
            # Stored samples set their own number, which a quick pass may only lower.
            count = replicates if key != "wuerz" or (replicates or 0) < gallery.STORED_SAMPLES else None
            results = run(
                bundled.studies()[f"gallery/{key}"], folder_of(root, key), jobs, replicates=count, settings=given
            )
            compared[key] = gallery.comparison(key, results)
            exhibits[key] = gallery.sections(key, results, compared[key])
        say("\nWriting the tables and figures.")
        studies = {name: PaperStudy(root, name, given) for name, given in settings.items()}
        exhibits |= {key: paper.sections(studies) for key, paper in papers.items()}
        overview, tally = _overview(chosen, studies, files.keys())
        overview[1:1] = [Section(f"{_TITLES[key]}: figures", [table]) for key, table in compared.items()]
        with local_workers(worker_count(jobs)) as workers:
            for key, sections in exhibits.items():
                subtitle = "Its tables and figures again, under the paper's own numbers."
                publish(page(_TITLES[key], subtitle, sections, [key]), root / key, workers)
            subtitle = "Published figures beside ours, and each paper's conclusions tested one by one."
            publish(page("The papers, rerun", subtitle, overview, chosen), root, workers, "index.html")
    for key, table in compared.items():
        show(replace(table, caption=f"{_TITLES[key]}. {table.caption}"))
    if papers:
        show(tally)
    print(f"\nIndex: {root / 'index.html'}")


def _chosen(only: Sequence[str]) -> list[str]:
    names = [name for item in only for name in item.replace(",", " ").split()]
    for name in names:
        if name not in _TITLES:
            raise ConfigError(f"--only {name}: there is no such paper. {suggestion(name, _TITLES)}")
    return [key for key in _TITLES if key in names or not names]


def _overview(chosen: Sequence[str], studies: Studies, real: Collection[str]) -> tuple[list[Section], Table]:
    links = Links({f"{_TITLES[key]}: tables and figures": f"{key}/report.html" for key in chosen})
    validated = []
    compared = []
    counts = []
    for key in chosen:
        if key not in PAPERS:
            continue
        paper = PAPERS[key]
        claims = [(claim.text, claim.source, claim.verdict, claim.evidence) for claim in paper.claims(studies)]
        verdicts = pd.DataFrame(claims, columns=["conclusion", "where", "verdict", "least_favourable_comparison"])
        by_verdict = [int((verdicts["verdict"] == verdict).sum()) for verdict in (HOLDS, FAILS, OPEN)]
        counts.append((paper.title, *by_verdict))
        table = Table(f"conclusions_{key}", "The conclusions, tested on our results.", verdicts)
        validated.append(Section(f"{paper.title}: conclusions", [table]))
        figures = comparison(studies, key)
        if paper.source in real:
            figures = figures.drop(columns=["population_fitted_to_it"])
        caption = "The published summary figures beside ours."
        table = Table(f"comparison_{key}", caption, figures, significant=("published", "ours"))
        compared.append(Section(f"{paper.title}: figures", [table]))
    tally = Table(
        "tally",
        "The papers' conclusions.",
        pd.DataFrame(counts, columns=["paper", "hold", "do_not_hold", "cannot_tell"]),
    )
    if not studies:
        return [Section("Overview", [links])], tally
    runs = Table("studies", "Each is in studies/, where `simstudy report` writes its full report.", _studies(studies))
    return [Section("Overview", [tally, _RULE, links]), *validated, *compared, Section("The studies", [runs])], tally


def _studies(studies: Studies) -> pd.DataFrame:
    rows = []
    for name, study in studies.items():
        events = event_summary(study.stored)
        failures = int(events.loc[events["level"] == "failure", "replicates"].sum())
        rows.append((name, len(study.names), study.stored.replicates, failures))
    return pd.DataFrame(rows, columns=["study", "estimators", "replicates", "failures"])
