"""Keeping the files for internal use apart from those in which confidential cells are hidden."""

import tempfile
import textwrap
from pathlib import Path

from simstudy.base.terminal import say
from simstudy.errors import RunError, listing
from simstudy.publication.disclosure_findings import disclosure_findings
from simstudy.publication.survey_output import SurveyOutput
from simstudy.store.files import files_by_owner, replace_files
from simstudy.store.writer import SET_ASIDE

GUIDE_FILE = "CONFIDENTIAL.txt"
TABLE_WORKBOOK = "table.xlsx"
SUPPRESSION_FILE = "suppression_input.csv"
_RELEASABLE = ("report.html", TABLE_WORKBOOK, "tables", "figures")
_LINE_WIDTH = 100


def guide_to_folder(results: SurveyOutput) -> str:
    """Return the text that says which files of the folder are for internal use, with the notes on the input in full."""
    paragraphs = [
        "This folder is for internal use only. Do not hand it on as a whole.",
        f"Confidential cells and the values of single units are hidden only in report.html, {TABLE_WORKBOOK}, tables/ "
        "and figures/.",
        "Every other file is for internal use only: estimates.csv, estimates.parquet, estimates.xlsx, parameters.csv, "
        f"events.csv, {SUPPRESSION_FILE}, this file, and everything in {SET_ASIDE}/.",
        *map(str, disclosure_findings(results)),
        f"{SUPPRESSION_FILE} is the input for secondary suppression.",
    ]
    if notes := results.about["notes"]:
        paragraphs += ["These are the notes on the input, with the numbers that are shown as # elsewhere:", *notes]
    return "\n\n".join(textwrap.fill(text, _LINE_WIDTH, break_on_hyphens=False) for text in paragraphs) + "\n"


def clear_releasable_files(folder: Path) -> None:
    """Remove an earlier report and laid-out workbook, in which confidential cells may not be hidden.

    Files under those names that the folder's ledger does not list may be the user's own, so they go to set_aside/.
    """
    replace_files(folder, "report", [])
    paths = [path for name in _RELEASABLE for path in (folder / name, *(folder / name).rglob("*")) if path.is_file()]
    try:
        if TABLE_WORKBOOK in files_by_owner(folder).get("estimate", ()):
            paths.remove(folder / TABLE_WORKBOOK)
            (folder / TABLE_WORKBOOK).unlink()
        if not paths:
            return
        (folder / SET_ASIDE).mkdir(exist_ok=True)
        destination = Path(tempfile.mkdtemp(prefix="unchecked-", dir=folder / SET_ASIDE))
        names = [path.relative_to(folder).as_posix() for path in paths]
        for name in names:
            (destination / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).rename(destination / name)
    except OSError as error:
        raise RunError(
            f"Cannot remove {error.filename}: {error.strerror}. It may show confidential cells. Close it, and run the "
            "same command again."
        ) from error
    say(f"Files that may show confidential cells have been moved to {destination}: {listing(names)}.")
