"""The register as an R data frame, in which a factor has the order of levels that its file gave it."""

from collections.abc import Mapping, Sequence

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.base.hashing import hash_of
from simstudy.errors import ConfigError
from simstudy.population.frame import Frame
from simstudy.r_bridge import serialisation
from simstudy.r_bridge.serialisation import Column, Ordered
from simstudy.r_bridge.session import Population


def population_in_r(frame: Frame, names: Sequence[str]) -> Population:
    """Encode the register's columns, its domains, and any `count` or `weight`, with a hash by which R caches them."""

    def encode() -> Population:
        columns = frame.named_columns(names) | {
            name: frame.codes[name] for name in names if name in frame.factors and name in frame.codes
        }
        for name, values in {"count": frame.counts, "weight": frame.weights}.items():
            if values is not None and not np.array_equal(columns.setdefault(name, values), values):  # type: ignore[arg-type]
                raise ConfigError(
                    f"simstudy adds a column '{name}' to the population's data frame, which would hide yours. Copy "
                    "yours to another name in `derive`."
                )
        data = data_frame(frame, columns, row_order(frame))
        return Population(hash_of(data.content), data)

    return frame.cached(("population in R", tuple(names)), encode)


def data_frame(frame: Frame, columns: Mapping[str, Array | Groups], order: Array | None) -> serialisation.Encoded:
    """Encode columns of the register or of a sample as a data frame, with its rows in `order` if that is given."""
    in_r: dict[str, Column] = {}
    for name, values in columns.items():
        if isinstance(values, np.ndarray):
            in_r[name] = values if order is None else values[order]
            continue
        groups = values if order is None else values.take(order)
        levels = frame.domain_levels if name == "domain" else frame.factors.get(name)
        is_ordered = bool(levels and levels.is_ordered and name != "domain")
        if levels:
            groups = groups.renumbered(levels.arranged(groups.labels, keeps_unused=is_ordered))
        in_r[name] = Ordered(groups) if is_ordered else groups
    domains = columns["domain"]
    assert isinstance(domains, Groups)
    return serialisation.data_frame(in_r, len(domains.codes))


def order_by_domain(frame: Frame, domains: Groups) -> Array | None:
    """Return the positions that sort some units by the levels of R's `domain`, or None if they are sorted already."""
    if not frame.domain_levels:
        return None
    return np.argsort(domains.renumbered(frame.domain_levels.arranged(domains.labels)).codes, kind="stable")


def row_order(frame: Frame) -> Array | None:
    """Return the frame's position of each row of the population in R, or None if the two orders are the same."""
    return frame.cached("rows in R", lambda: order_by_domain(frame, frame.domains))
