"""Ids are ordered and matched as any other codes are, by a faster route."""

import json

import numpy as np
import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from simstudy.readers import ids
from simstudy.readers.column_types import Column

PATTERNS = [
    "H[0-9]{3}",
    "H[1-9][0-9]{0,5}",
    "[0-9]{1,4}",
    "[A-C][0-9]-[a-c]",
    "[a-c0-9]{3}",
    r"[a1 0\-.\\é]{1,6}",
    "x[0-9]{1,22}y?",
]
TEXTS = st.sampled_from(PATTERNS).flatmap(lambda pattern: st.lists(st.from_regex(pattern, fullmatch=True), min_size=1))
WHOLES = st.lists(st.integers(-50, 1000), min_size=1)


@settings(max_examples=250)
@given(TEXTS)
def test_their_order_and_their_labels_are_the_natural_ones(values):
    column = Column(pa.array(list(dict.fromkeys(values))))
    if (key := ids.order_key(column)) is None:
        return
    assert np.unique(key, return_inverse=True)[1].tolist() == column.groups.codes.tolist()
    groups = ids.as_groups(column, key)
    assert (groups.codes.tolist(), tuple(groups.labels)) == (column.groups.codes.tolist(), column.groups.labels)
    assert groups.labels.as_json() in (None, json.dumps(column.groups.labels).encode())


@settings(max_examples=150)
@given(TEXTS | WHOLES | WHOLES.map(lambda values: [float(value) for value in values]), TEXTS | WHOLES)
def test_they_are_matched_by_their_labels(known, others):
    register = Column(pa.array(known))
    labels = register.groups.unit_labels().tolist()
    for wanted in (Column(pa.array(others)), Column(pa.array(labels[::-2]))):
        expected = [labels.index(label) if label in labels else -1 for label in wanted.groups.unit_labels()]
        assert ids.positions(register, wanted).tolist() == expected
