"""What every page says of where its figures come from."""

from collections.abc import Iterable, Mapping
from typing import Any

import yaml

from simstudy.base.notes import Caution, Note
from simstudy.report.parts import Listing, Part, Section
from simstudy.store.manifest import with_versions

SYNTHETIC_REMARK = "Synthetic population."


def synthetic_notice(title: str | None) -> list[str]:
    if not title:
        return []
    return [f"The population is synthetic: {title}. These figures say nothing certain about real data."]


def warnings_among(notes: Iterable[Note]) -> list[str]:
    return [str(note) for note in notes if isinstance(note, Caution)]


def provenance(
    config: Mapping[str, Any], versions: dict[str, str], contributing: dict[str, list[str]] | None = None
) -> Section:
    text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110)
    used = with_versions(contributing or {}, versions)
    libraries = ", ".join(f"{package} {' and '.join(numbers)}" for package, numbers in used.items())
    parts: list[Part] = [Listing("The resolved config", text), f"Made with {libraries}."]
    return Section("Config and versions", parts)
