"""What every page says of where its figures come from."""

from collections.abc import Mapping
from typing import Any

import yaml

from simstudy.report.parts import Listing, Part
from simstudy.store.manifest import with_versions


def provenance(
    config: Mapping[str, Any], versions: dict[str, str], contributing: dict[str, list[str]] | None = None
) -> list[Part]:
    text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110)
    used = with_versions(contributing or {}, versions)
    libraries = ", ".join(f"{package} {' and '.join(numbers)}" for package, numbers in used.items())
    return [Listing("The resolved config", text), f"Made with {libraries}."]
