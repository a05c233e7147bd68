"""R's values of the terms in functions.R, and the table that they were worked out on."""

from pathlib import Path

import numpy as np
import pandas as pd

from simstudy.config.schema import FileConfig
from simstudy.readers.formats import read_table

_STORED = pd.read_csv(Path(__file__).with_name("functions.csv"))
IN_R = {term: np.array(values.split(), dtype=float).reshape(-1, 10).T for term, values in _STORED.to_numpy()}


def table_of(columns):
    return read_table(FileConfig(file=pd.DataFrame(columns)), [], "population")


def r_table():
    return table_of({name: IN_R[name][:, 0] for name in "abcg"})
