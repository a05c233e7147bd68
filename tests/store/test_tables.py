"""The checksums of the tables beside the replicates."""

from pathlib import Path

import pandas as pd
import pytest

import simstudy
from simstudy.store.tables import read_stored_table
from tests.helpers import config, run


@pytest.mark.parametrize("name", ["truth", "domains"])
def test_a_changed_byte_is_reported_or_leaves_the_values_as_they_were(register, name):
    path = run(config(register)).folder / f"{name}.parquet"
    content, values = path.read_bytes(), read_stored_table(path)
    reported = 0
    for place in range(0, len(content), 7):
        Path("copy.parquet").write_bytes(content[:place] + bytes([content[place] ^ 0x04]) + content[place + 1 :])
        try:
            assert read_stored_table(Path("copy.parquet")).to_numpy().tolist() == values.to_numpy().tolist()
        except simstudy.StoreError:
            reported += 1
    assert reported > 10


def test_a_table_without_a_checksum_still_opens(register):
    results = run(config(register))
    truth = results.truth
    truth.to_parquet(results.folder / "truth.parquet")
    pd.testing.assert_frame_equal(simstudy.load(results.folder).truth, truth)
