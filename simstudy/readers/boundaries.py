"""Reading the boundaries of areas from a GeoJSON file, for maps."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from simstudy.base.arrays import Array
from simstudy.base.decoding import detect_encoding
from simstudy.errors import DataError, listing, suggestion
from simstudy.readers.numbers import number_as_code

Rings: TypeAlias = list[Array]
"""The closed outlines of one area, each an array of shape (points, 2).

Outer rings run anticlockwise, holes clockwise.
"""


def read_boundaries(path: Path, key: str, domains: Sequence[str]) -> dict[str, Rings]:
    """Read a GeoJSON file, and return each area's outlines by the value of its property `key`.

    A `DataError` is raised if none of those values is among `domains`.
    """
    shapes: dict[str, Rings] = {}
    try:
        raw = path.read_bytes()
        features = json.loads(raw.decode(detect_encoding(raw)))["features"]
        properties = [{"id": feature.get("id")} | (feature.get("properties") or {}) for feature in features]
        for feature, values in zip(features, properties, strict=True):
            code = values.get(key)
            if code is None:
                continue
            rings = _rings_of(feature["geometry"] or {"type": None})
            if rings:
                label = code.strip() if isinstance(code, str) else number_as_code(code)
                shapes.setdefault(label, []).extend(rings)
    except OSError as error:
        raise DataError(f"{path}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
        raise DataError(f"{path}: not a GeoJSON FeatureCollection of polygons.") from error
    if not shapes:
        names = {name for values in properties for name, value in values.items() if value is not None}
        raise DataError(f"{path}: no polygon has the property '{key}'. {suggestion(key, sorted(names))}")
    if shapes.keys().isdisjoint(domains):
        raise DataError(f"{path}: '{key}' holds {listing(shapes)}, and none of the domains {listing(domains)}.")
    return shapes


def _rings_of(geometry: dict[str, Any]) -> Rings:
    """Return the outlines of all polygons in a GeoJSON geometry, closed and oriented as `Rings` describes."""
    if geometry["type"] == "GeometryCollection":
        return [ring for part in geometry["geometries"] for ring in _rings_of(part)]
    if geometry["type"] not in ("Polygon", "MultiPolygon"):
        return []
    polygons = [geometry["coordinates"]] if geometry["type"] == "Polygon" else geometry["coordinates"]
    rings = []
    for polygon in polygons:
        for position, coordinates in enumerate(polygon):
            ring = np.array([*coordinates, coordinates[0]], dtype=float)[:, :2]
            is_anticlockwise = ring[:-1, 0] @ ring[1:, 1] > ring[1:, 0] @ ring[:-1, 1]
            is_outer = position == 0
            rings.append(ring if is_anticlockwise == is_outer else ring[::-1])
    return rings
