"""Finding the program Rscript."""

import os
import re
import shutil
import sys
from pathlib import Path

from simstudy.errors import ConfigError

RSCRIPT_VARIABLE = "SIMSTUDY_RSCRIPT"
"""The environment variable with which a user names the Rscript program."""


def find_rscript() -> str:
    """Return the full path of Rscript: the one that SIMSTUDY_RSCRIPT names, or else one on the PATH or in R_HOME."""
    configured = os.environ.get(RSCRIPT_VARIABLE)
    candidates = [configured or "Rscript"]
    if not configured:
        homes = [*filter(None, [os.environ.get("R_HOME")]), *(windows_homes() if sys.platform == "win32" else ())]
        candidates += [
            str(Path(home, "bin", "Rscript.exe" if sys.platform == "win32" else "Rscript")) for home in homes
        ]
    for candidate in candidates:
        if found := shutil.which(candidate):
            return str(Path(found).absolute())
    problem = (
        f"{RSCRIPT_VARIABLE} names {configured}, which is not a program" if configured else "Rscript is not on the PATH"
    )
    raise ConfigError(
        f"A function in R needs R, and {problem}. Install R from cran.r-project.org (on Debian or Ubuntu: apt-get "
        f"install r-base-core), or set {RSCRIPT_VARIABLE} to the path of its Rscript."
    )


def windows_homes() -> list[Path]:
    """List the folders in which R's installer for Windows has put R, newest first. It does not add them to the PATH."""
    roots = [("ProgramFiles", "R"), ("LOCALAPPDATA", "Programs/R")]
    homes = [home for name, below in roots if name in os.environ for home in Path(os.environ[name], below).glob("R-*")]
    return sorted(homes, key=lambda home: [int(number) for number in re.findall(r"\d+", home.name)], reverse=True)
