"""Running the papers' studies, and writing the pages that compare our results with the published ones."""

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
from simstudy.paper.claims import AGREEMENT, FAILS, HOLDS, INCONCLUSIVE, Claim
from simstudy.paper.datasets import Settings, parse_files, settings_for
from simstudy.paper.gallery import GALLERY
from simstudy.paper.published import compare_with_published
from simstudy.paper.studies import PaperStudy, Studies, study_folder
from simstudy.parallel.workers import local_workers, worker_count
from simstudy.report.findings.notices import SYNTHETIC_REMARK
from simstudy.report.measures.fit_summaries import event_summary
from simstudy.report.output.console import show
from simstudy.report.output.files import publish
from simstudy.report.parts import Links, Page, Section, Table
from simstudy.store.lock import locked

_SYNTHETIC_REGISTER_NOTICE = (
    "This rests on synthetic populations, because the papers' data are not public. They were fitted to published "
    "facts of the populations and of the direct estimators, and to nothing else, so GREG beats HT by construction. "
    "A conclusion that does not hold here may well hold on the real data."
)
_SYNTHETIC_HOUSEHOLDS_NOTICE = (
    "The households are synthetic. Name emdi's files with --population austria=FOLDER to compare with print."
)
_TESTING_RULE = (
    "Each conclusion is a set of inequalities, about the mean RRMSE over the industries (%) unless it says "
    "otherwise. It holds when every one is beyond its paired Monte Carlo error, and does not hold when any is "
    f"contradicted beyond it, at 5% for the set. To agree is to differ by less than {AGREEMENT:.0%}."
)


class Paper(NamedTuple):
    """A paper that reports simulation studies, with the functions that build its report and list its conclusions."""

    title: str
    source: str
    """The name of its population, as --population takes it."""
    studies: tuple[str, ...]
    """The names of the bundled studies that its tables need."""
    sections: Callable[[Studies], list[Section]]
    claims: Callable[[Studies], list[Claim]]


_BOCCI_STUDIES = ("aida", "paper/aida_shifts", "paper/aida_variants")
_SMITH_STUDIES = ("dutch_robust", "paper/dutch_small_model", "paper/dutch_reduced", "paper/dutch_tuning")
_KRIEG_STUDIES = ("dutch_transformed", "paper/dutch_simpler", "paper/dutch_mse")
_TALK_STUDIES = ("paper/aida_talk", "aida_robust")
PAPERS = {
    "bocci_smith": Paper("Bocci and Smith", "aida", _BOCCI_STUDIES, bocci_smith.sections, conclusions.bocci_smith),
    "smith": Paper("Smith et al. (2021)", "dutch", _SMITH_STUDIES, smith.sections, conclusions.smith),
    "krieg": Paper("Krieg et al. (2012)", "dutch", _KRIEG_STUDIES, krieg.sections, conclusions.krieg),
    "talk": Paper("Bocci and Smith's talk (2024)", "aida", _TALK_STUDIES, bocci_smith.talk_sections, conclusions.talk),
}
_TITLES = {key: paper.title for key, paper in PAPERS.items()} | {"skarke": "Skarke et al."}
_TITLES |= {key: paper.title for key, paper in GALLERY.items()}
_SOURCES = {key: paper.source for key, paper in PAPERS.items()}
_SOURCES |= {"skarke": "austria", "wuerz": "austria", "molina_rao": "model", "marhuenda": "model"}
_MODEL_POPULATION_NOTICE = (
    "Molina and Rao's and Marhuenda et al.'s populations are synthetic, and are drawn as their papers describe."
)


def reproduce(
    root: Path,
    replicates: int | None,
    jobs: int | None,
    scheduler: str | None,
    overwrite: bool,
    populations: Sequence[str] = (),
    only: Sequence[str] = (),
) -> None:
    """Run the papers' studies, and write a report for each paper and an index page under `root`.

    `populations` has the NAME=FILE arguments of --population, which replace synthetic populations with real data.
    `only` names the papers to run, and by default all are run. `replicates` replaces each study's number of replicates.
    """
    files = parse_files(populations)
    chosen = _chosen_papers(only)
    gallery_settings: dict[str, Settings] = {key: {} for key in chosen if key in GALLERY}
    if "wuerz" in gallery_settings:
        try:
            gallery_settings["wuerz"] = gallery.wuerz_settings(files)
        except ConfigError as error:
            if only or "wuerz" in files:
                raise
            say(f"One paper is left out. {error}")
            del gallery_settings["wuerz"]
            chosen.remove("wuerz")
    unused = files.keys() - {_SOURCES[key] for key in chosen} - gallery_settings.keys()
    if unused:
        raise ConfigError(
            f"--population {listing(sorted(unused))}: no paper of --only uses it. Leave it out, or add its paper "
            "to --only."
        )
    papers = {key: PAPERS[key] for key in chosen if key in PAPERS}
    user_registers = {
        source: settings_for(source, file) for source, file in files.items() if source in ("aida", "dutch")
    }
    settings: dict[str, Settings] = {}
    for paper in papers.values():
        for name in paper.studies:
            settings[name] = user_registers[paper.source][0] if paper.source in user_registers else {}
    notices = {
        "aida": _SYNTHETIC_REGISTER_NOTICE,
        "dutch": _SYNTHETIC_REGISTER_NOTICE,
        "austria": _SYNTHETIC_HOUSEHOLDS_NOTICE,
        "model": _MODEL_POPULATION_NOTICE,
    }
    notices |= {source: f"The households come from '{file.name}'." for source, file in files.items()}
    notices |= {source: notice for source, (_, notice) in user_registers.items()}

    def page(title: str, subtitle: str, sections: list[Section], keys: Sequence[str]) -> Page:
        """Make a page about the papers in `keys`, with notices on the data and the number of replicates."""
        sources = list(dict.fromkeys(_SOURCES[key] for key in keys))
        synthetic_titles = [_TITLES[key] for key in keys if _SOURCES[key] not in files]
        if not synthetic_titles:
            remark = ""
        elif len(synthetic_titles) == len(keys):
            remark = SYNTHETIC_REMARK
        else:
            remark = f"Synthetic populations for {', '.join(synthetic_titles)}."
        page_notices = list(dict.fromkeys(notices[source] for source in sources))
        if replicates and any(key != "skarke" for key in keys):
            page_notices.append(f"A pass of {replicates:,} replicates, not the papers' numbers.")
        return Page(title, subtitle, sections, page_notices, bool(synthetic_titles), remark, is_numbered=False)

    with locked(root):
        sections_by_paper: dict[str, list[Section]] = {}
        if "skarke" in chosen:  # it runs first, because it is quick and its files have not been checked yet
            data = skarke.households(files.get("austria"))
            sections_by_paper["skarke"] = skarke.sections(
                data, skarke.estimates(data, root / "surveys", jobs, overwrite)
            )
        run = partial(api.run, replicates=replicates, scheduler=scheduler, overwrite=overwrite, report=False)
        for number, name in enumerate(settings, 1):
            say(f"\nStudy {number} of {len(settings)}: {name}")
            run(bundled.studies()[name], study_folder(root, name), jobs, settings=settings[name])
        compared = {}
        for key, study_settings in gallery_settings.items():
            say(f"\n{_TITLES[key]}")
            # Würz et al. have one replicate for each stored sample, so --replicates can only lower their number.
            count = replicates if key != "wuerz" or (replicates or 0) < gallery.STORED_SAMPLES else None
            results = run(
                bundled.studies()[f"gallery/{key}"],
                study_folder(root, key),
                jobs,
                replicates=count,
                settings=study_settings,
            )
            compared[key] = gallery.compare_with_published(key, results)
            sections_by_paper[key] = gallery.sections(key, results, compared[key])
        say("\nWriting the tables and figures.")
        studies = {name: PaperStudy(root, name, study_settings) for name, study_settings in settings.items()}
        sections_by_paper |= {key: paper.sections(studies) for key, paper in papers.items()}
        overview, tally = _overview(chosen, studies, files.keys())
        overview[1:1] = [Section(f"{_TITLES[key]}: published values", [table]) for key, table in compared.items()]
        with local_workers(worker_count(jobs)) as workers:
            for key, sections in sections_by_paper.items():
                subtitle = "Its tables and figures again, under the paper's own numbers."
                publish(page(_TITLES[key], subtitle, sections, [key]), root / key, workers)
            subtitle = "Published values beside ours, and each paper's conclusions tested one by one."
            publish(page("The papers, rerun", subtitle, overview, chosen), root, workers, "index.html")
    for key, table in compared.items():
        show(replace(table, caption=f"{_TITLES[key]}. {table.caption}"))
    if papers:
        show(tally)
    print(f"\nIndex: {root / 'index.html'}")


def _chosen_papers(only: Sequence[str]) -> list[str]:
    """Return the keys of the papers that --only names, in the standard order, or of all papers if it names none."""
    names = [name for item in only for name in item.replace(",", " ").split()]
    for name in names:
        if name not in _TITLES:
            raise ConfigError(f"--only {name}: there is no such paper. {suggestion(name, _TITLES)}")
    return [key for key in _TITLES if key in names or not names]


def _overview(chosen: Sequence[str], studies: Studies, user_sources: Collection[str]) -> tuple[list[Section], Table]:
    """Return the sections of the index page, and the table that counts each paper's conclusions by verdict.

    `user_sources` names the populations for which the user gave a file.
    """
    links = Links({f"{_TITLES[key]}: tables and figures": f"{key}/report.html" for key in chosen})
    conclusion_sections = []
    comparison_sections = []
    counts = []
    for key in chosen:
        if key not in PAPERS:
            continue
        paper = PAPERS[key]
        claims = [(claim.text, claim.source, claim.verdict, claim.evidence) for claim in paper.claims(studies)]
        verdicts = pd.DataFrame(claims, columns=["conclusion", "where", "verdict", "least_favourable_comparison"])
        by_verdict = [int((verdicts["verdict"] == verdict).sum()) for verdict in (HOLDS, FAILS, INCONCLUSIVE)]
        counts.append((paper.title, *by_verdict))
        table = Table(f"conclusions_{key}", "The conclusions, tested on our results.", verdicts)
        conclusion_sections.append(Section(f"{paper.title}: conclusions", [table]))
        values = compare_with_published(studies, key)
        if paper.source in user_sources:
            values = values.drop(columns=["population_fitted_to_it"])
        caption = "The published summary statistics beside ours."
        table = Table(f"comparison_{key}", caption, values, significant=("published", "ours"))
        comparison_sections.append(Section(f"{paper.title}: published values", [table]))
    tally = Table(
        "tally",
        "The papers' conclusions.",
        pd.DataFrame(counts, columns=["paper", "hold", "do_not_hold", "cannot_tell"]),
    )
    if not studies:
        return [Section("Overview", [links])], tally
    runs = Table(
        "studies", "Each is in studies/, where `simstudy report` writes its full report.", _study_table(studies)
    )
    return [
        Section("Overview", [tally, _TESTING_RULE, links]),
        *conclusion_sections,
        *comparison_sections,
        Section("The studies", [runs]),
    ], tally


def _study_table(studies: Studies) -> pd.DataFrame:
    """Tabulate each study's number of estimators, replicates and failures."""
    rows = []
    for name, study in studies.items():
        events = event_summary(study.stored)
        failures = int(events.loc[events["level"] == "failure", "replicates"].sum())
        rows.append((name, len(study.names), study.stored.replicates, failures))
    return pd.DataFrame(rows, columns=["study", "estimators", "replicates", "failures"])
